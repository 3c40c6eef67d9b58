"""One CSV file of a PyPSA folder, with its cells as a spreadsheet may have left them."""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_hcng.io.files import existing, read_text
from pypsa_hcng.io.tables import cells
from pypsa_hcng.io.units import key

Line = tuple[int, list[str]]

#: The characters of numbers as pandas writes them.
_PLAIN = re.compile(r"[-+.\deEinf]*", re.ASCII)
_NUMBER = re.compile(r"-?((0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?|inf)", re.ASCII)
_NUMERALS = cells.Numerals((), ".", ",")


def _number(cell: str) -> float:
    if cell in ("True", "False"):
        return float(cell == "True")
    if "," in cell:
        raise ValueError("Write it with a decimal point, and without marks between thousands.")
    return _NUMERALS(cell)


def _whole(cell: str) -> float:
    if (value := _number(cell)) % 1 > 0:
        raise ValueError("Give a whole number.")
    return value


_READERS: dict[str, Callable[[str], float]] = {"number": _number, "int": _whole, "flag": cells.flag}


def values(texts: Sequence[str], sort: str, place: Callable[[int], str]) -> np.ndarray:
    """Cells of the sort "number", "int" or "flag", with NaN for blanks. `place` names a cell."""
    if sort == "number" and _PLAIN.fullmatch("".join(texts)):
        try:
            return np.array([float(text or "nan") for text in texts])
        except ValueError:
            pass  # the loop below names the cell
    found = np.empty(len(texts))
    for i, text in enumerate(texts):
        try:
            found[i] = _READERS[sort](text)
        except ValueError as error:
            raise ValueError(f"{place(i)} is {text[:60]!r}. {error}") from None
    return found


def sort_of(texts: Sequence[str]) -> str:
    """What a column of the user's own holds. Anything that a number would change is "text"."""
    given = set(texts) - {""}
    if given and {text.lower() for text in given} <= {"true", "false"}:
        return "flag"
    if not all(map(_NUMBER.fullmatch, given)):
        return "text"
    if given and all(text.lstrip("-").isdigit() for text in given):
        return "int" if max(map(len, given)) < 16 else "text"
    return "number"


def lines(path: Path, verbatim: Collection[str], limited: bool = True) -> Iterator[Line]:
    """The header and then each filled row. Only a `limited` file has the readers' size limit."""
    text, warning = read_text(existing(path) if limited else path)
    if warning:
        warnings.warn(warning, stacklevel=2)
    if limited:
        cells.require_small_text(text, ",")
    width = 0
    for line, raw in cells.delimited(text, ",", keep_spaces=bool(verbatim)):
        row = [cell if cell in verbatim else cells.trimmed(cell) for cell in raw]
        if not any(row):
            continue
        if not width and len(row) == 1 and set(raw[0]) & set(";\t|"):
            raise ValueError("it does not have commas between its columns: save it with them.")
        if len(row) != (width := width or len(row)):
            raise ValueError(
                f"{path}, line {line}: {len(row)} cells under a header of {width}. Start with the "
                "header, give every row all its cells, and write decimals with a point."
            )
        yield line, row


def with_header(
    rows: Iterator[Line], expected: Collection[str]
) -> tuple[list[str], Iterator[Line]]:
    """The first row and the others. It is refused if a later row has the `expected` headings."""
    top = list(islice(rows, cells.HEADER_WITHIN))
    header, known = top[0][1] if top else [""], set(map(key, expected)) - {""}
    if not known & set(map(key, header)):
        for line, row in top[1:]:
            words = [cell for cell in row[1:] if cell]
            is_heading = bool(words) and set(words) <= set(expected)
            if "name" in row or (is_heading and not all(map(_NUMBER.fullmatch, words))):
                raise ValueError(f"it has other rows above its header in line {line}: remove them.")
    return header, chain(top[1:], rows)


def check_header(header: list[str], known: Collection[str], own: Collection[str] = ()) -> None:
    """Refuse a column that PyPSA would keep as the user's own, leaving a default in its place."""
    by_key, seen = {key(name): name for name in known}, set[str]()
    for name in filter(None, header):
        if name in seen:
            raise ValueError(f"it has the column {name!r} twice: remove one.")
        seen.add(name)
        meant = by_key.get(key(re.sub(r"[(\[].*", "", name)))
        if meant and meant not in header and name not in known and name not in own:
            unit = ", with values in the attribute's own unit" if re.search(r"[(\[]", name) else ""
            raise ValueError(f"it has the column {name!r}: write it as {meant!r}{unit}.")


def as_frame(header: list[str], rows: Iterator[Line]) -> pd.DataFrame:
    """The cells as text, indexed by line. Empty columns without a heading are left out."""
    found = dict(rows)
    names = [name or f"Unnamed: {i}" for i, name in enumerate(header)]
    frame = pd.DataFrame(list(found.values()), list(found), names, dtype=object)
    return frame.loc[:, [bool(h) or frame[c].any() for h, c in zip(header, names, strict=True)]]


def column(frame: pd.DataFrame, name: str, sort: str) -> np.ndarray:
    """A column of `as_frame` as text, or as values with the narrowest type that holds them."""
    if sort == "text":
        return frame[name].to_numpy(object)
    found = values(list(frame[name]), sort, lambda i: f"line {frame.index[i]}: {name}")
    narrow = {"flag": bool, "int": int}.get(sort, float)
    return found.astype(narrow) if np.isfinite(found).all() else found


def refuse_cells(frame: pd.DataFrame, name: str, wrong: np.ndarray, mend: str) -> None:
    """Refuse the first cell of a column that is `wrong`."""
    for line, cell in frame[name][np.asarray(wrong, bool)].items():
        raise ValueError(f"line {line}: {name} is {repr(cell[:60]) if cell else 'empty'}. {mend}")
