"""The sheets of an xlsx workbook. A formula gives its saved result, and is never evaluated."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from defusedxml.ElementTree import fromstring

from pypsa_hcng.io.files import require_within_limit
from pypsa_hcng.io.tables.cells import HEADER_WITHIN, Percentage, Row, Sheet, filled
from pypsa_hcng.network.errors import format_names

_UNSAVED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col)\s(?=[^>]*\bhidden=["'](?:1|true))([^>]*)>""")


def is_workbook(path: Path) -> bool:
    """Whether a file is an xlsx workbook. Other spreadsheet formats are refused."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0" or path.suffix.lower() in (".ods", ".xlsb"):
        raise ValueError(f"{path} is in another spreadsheet format, or locked: save it as xlsx.")
    return start == b"PK\x03\x04"


@contextmanager
def _unless_damaged() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which hold no data
            yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib and openpyxl raise many kinds for a damaged file
        raise ValueError(f"it is not a sound xlsx workbook ({error}). Save it again.") from error


def _value(cell: Any) -> Any:
    if cell.data_type == "n" and cell.value is not None:
        # A % that is quoted or escaped in the format is only a label, and does not scale the value.
        style = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        return Percentage(cell.value) if "%" in style else cell.value
    return cell.value


def _values(path: Path, title: str, cached: bool, most: int | None = None) -> list[Row]:
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError("xlsx needs openpyxl: pip install 'pypsa-hcng[excel]'.") from error
    with _unless_damaged(), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=cached, keep_links=False)
        book[title].reset_dimensions()
        rows = (map(_value, row) for row in book[title].iter_rows())
        return list(islice(filled(enumerate(rows, 1)), most))


def _rows(path: Path, title: str, content: bytes) -> list[Row]:
    values = _values(path, title, cached=True)
    if not _UNSAVED.search(content):
        return values
    # A formula without a result stays as its text, and is refused if its column is read.
    saved, rows = dict(values), _values(path, title, cached=False)
    for line, cells in rows:
        for i, value in enumerate(saved.get(line, [])):
            cells[i] = cells[i] if value == "" else value
    return rows


def _hidden(name: str, content: bytes, state: str) -> list[str]:
    """Remarks on what is read though the user does not see it."""
    found: dict[str, list[int]] = {"rows": [], "columns": []}
    for tag, text in _HIDDEN.findall(content):
        at = {k: int(v) for k, v in re.findall(rb"""\b(r|min|max)=["'](\d+)""", text)}
        if tag == b"row":
            found["rows"].append(at.get(b"r", 0))
        else:
            found["columns"] += range(at[b"min"], min(at[b"max"], 16384) + 1)
    remarks = [f"{name} is hidden, and is read all the same"] if state != "visible" else []
    return remarks + [
        f"{name} has hidden {what}, which are read like the others: {format_names(numbers, 20)}"
        for what, numbers in found.items()
        if numbers
    ]


def sheets(path: Path) -> dict[str, Sheet]:
    """Every sheet that has cells, by its title."""
    found = {}
    with _unless_damaged(), zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
        require_within_limit(path, sum(part.file_size for part in parts), " once unpacked")
        xml = {p.filename: archive.read(p) for p in parts if p.filename.endswith((".xml", ".rels"))}
        if any(b"<!ENTITY" in content.replace(b"\0", b"") for content in xml.values()):
            raise ValueError("it declares XML entities, which are never expanded.")
        links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target") for link in links}
        for entry in fromstring(xml["xl/workbook.xml"]).iterfind(".//{*}sheet"):
            title, state = entry.get("name"), entry.get("state", "visible")
            target = targets[next(v for k, v in entry.items() if k.endswith("}id"))]
            content = xml.get(target[1:] if target.startswith("/") else f"xl/{target}", b"")
            if re.search(rb"<(\w+:)?(v|is|f)[ >]", content) and "chartsheets" not in target:
                found[title] = Sheet(
                    f"{path}, sheet {title!r}",
                    cache(partial(_values, path, title, True, HEADER_WITHIN)),
                    partial(_rows, path, title, content),
                    remarks=partial(_hidden, f"Sheet {title!r} of {path.name}", content, state),
                )
    return found
