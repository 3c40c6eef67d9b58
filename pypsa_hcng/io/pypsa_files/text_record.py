"""A record of what is text in a CSV folder, as a CSV file cannot tell the name "7" from 7."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pypsa import Network

from pypsa_hcng.io.builder import errors_in
from pypsa_hcng.io.files import existing, read_text
from pypsa_hcng.io.tables.cells import is_error, trimmed

_FILE = "hcng_text.json"


class TextRecord(NamedTuple):
    """What the command that wrote a folder knew about its cells."""

    #: By table, the columns that are not PyPSA's own, and whether each is text.
    columns: dict[str, dict[str, bool]]
    #: Texts that would otherwise be trimmed, or be taken for a spreadsheet's error.
    verbatim: frozenset[str]


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def write(n: Network, folder: Path) -> None:
    """Add the record to a folder that PyPSA has exported."""
    steps = n.snapshots.to_frame(index=False)
    columns = {"snapshots": {name: _is_text(steps[name]) for name in steps}}
    texts = {n.name}
    for c in n.components:
        own = c.static.columns.difference(c.defaults.index)
        columns[c.list_name] = {name: _is_text(c.static[name]) for name in own}
        texts.update(c.static.index, *(v for _, v in c.static.items() if _is_text(v)))
    verbatim = [t for t in texts if isinstance(t, str) and (t != trimmed(t) or is_error(t))]
    record = {"columns": columns, "verbatim": sorted(verbatim)}
    (folder / _FILE).write_text(json.dumps(record), encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """One of a folder's JSON files, or nothing if it is absent."""
    if not path.exists():
        return {}
    with errors_in(path):
        text = read_text(existing(path))[0]
        try:
            return dict(json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"it is damaged ({error}). Restore it, or remove it.") from error


def read(folder: Path) -> TextRecord:
    """A folder's record, which is empty if another program wrote the folder."""
    record = read_json(folder / _FILE)
    return TextRecord(record.get("columns", {}), frozenset(record.get("verbatim", ())))
