"""CSV files, workbooks and data frames as rows of cells, and the numbers typed into them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import pandas as pd

from pypsa_hcng.io.files import MAX_BYTES, require_within_limit

#: A header may stand this many filled rows down.
HEADER_WITHIN = 30
_MOST_CELLS = 10_000_000
_END = "\x04"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))

Cell = str | float
Row = tuple[int, list[Cell]]


class Sheet(NamedTuple):
    """The filled rows of a table, each with its line number."""

    title: str
    rows: list[Row]
    delimiter: str = ""


def word(cell: Cell) -> str:
    """A cell as a name: the number 7.0 is "7"."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        plain = value if value.isascii() else normalize("NFC", value.translate(_INVISIBLE))
        return " ".join(plain.split())
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    is_number = pd.api.types.is_number(value) and not pd.api.types.is_bool(value)
    return float(value) if is_number else str(value)


def _filled(rows: Iterable[tuple[int, Iterable[Any]]]) -> Iterator[Row]:
    count = 0
    for line, values in rows:
        cells = [_cell(value) for value in values]
        if (count := count + len(cells) + 1) > _MOST_CELLS:
            raise ValueError(
                f"it has over {_MOST_CELLS:,} cells, the readers' size limit. Trim it."
            )
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            yield line, cells


def from_frame(title: str, frame: pd.DataFrame) -> Sheet:
    """A data frame. An index of names is its first column."""
    if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis(frame.index.name or "").reset_index(allow_duplicates=True)
    return Sheet(title, list(_filled(enumerate([frame.columns, *frame.to_numpy(object)]))))


def from_text(title: str, text: str, score: Callable[[list[Cell]], int]) -> Sheet:
    """Delimited text. The delimiter is the one that gives the header with the best score."""

    def rows(delimiter: str) -> Iterator[Row]:
        # A sentinel is appended. If it is not the last row, a quotation was never closed.
        lines = io.StringIO(f"{text}\n{_END}")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return _filled((reader.line_num, row) for row in reader)

    def best(delimiter: str) -> int:
        return max(score(cells) for _, cells in islice(rows(delimiter), HEADER_WITHIN))

    limit = csv.field_size_limit(2 * MAX_BYTES)
    try:
        delimiter = max(",;\t|", key=best)
        *found, (_, last) = rows(delimiter)
    finally:
        csv.field_size_limit(limit)
    if last != [_END]:
        after = found[-1][0] if found else 0
        raise ValueError(f"a quotation mark after line {after} is never closed. Close it.")
    return Sheet(title, found, delimiter)


def is_workbook(path: Path) -> bool:
    """Whether a file is an xlsx workbook. Other spreadsheet formats are refused."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0" or path.suffix.lower() in (".ods", ".xlsb"):
        raise ValueError(f"{path} is in another spreadsheet format, or locked: save it as xlsx.")
    return start == b"PK\x03\x04"


def _values(path: Path, cached: bool) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError("xlsx needs openpyxl: pip install 'pypsa-hcng[excel]'.") from error
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=cached, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return {s.title: list(_filled(enumerate(s.values, 1))) for s in book.worksheets}


def from_workbook(path: Path) -> dict[str, Sheet]:
    """Every sheet that has cells. A formula gives its saved result, and is never evaluated."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
            require_within_limit(path, sum(part.file_size for part in parts), " once unpacked")
            unsaved = False
            for part in parts:
                content = archive.read(part) if part.filename.endswith((".xml", ".rels")) else b""
                if b"<!ENTITY" in content.replace(b"\0", b""):
                    raise ValueError("it declares XML entities, which are never expanded.")
                unsaved |= bool(re.search(rb"</f>(<v ?/>|<v></v>)?</c>", content))
        values = _values(path, cached=True)
        formulas = _values(path, cached=False) if unsaved else {}
    except ValueError:
        raise
    except Exception as error:  # zipfile, zlib and openpyxl raise many kinds for a damaged file
        raise ValueError(f"it is not a sound xlsx workbook ({error}). Save it again.") from error
    for title, rows in formulas.items():
        # A formula without a result stays as its text, and is refused if its column is read.
        saved = dict(values[title])
        for line, cells in rows:
            for i, value in enumerate(saved.get(line, [])):
                cells[i] = cells[i] if value == "" else value
        values[title] = rows
    return {t: Sheet(f"{path}, sheet {t!r}", rows) for t, rows in values.items() if rows}


_BLANK = ("", "-", "–", "—", "na", "n/a", "n.a.", "nan", "none", "null")
_PLAIN = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}


def _reading(text: str, decimal: str) -> float | None:
    """The value of some text under one decimal mark, or None if it has none."""
    text = text.lower().replace("−", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[ '’]", "", text)
    elif _GROUPED[decimal].fullmatch(text):
        text = text.replace(_OTHER[decimal], "")
    if _OTHER[decimal] in text:
        return None
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


class Numerals:
    """Reads the numbers of one table, by the decimal mark that its cells show."""

    def __init__(self, cells: Iterable[Cell], decimal: str | None, delimiter: str) -> None:
        #: For each mark, a cell that can be read only with it.
        self._examples: dict[str, str] = {}
        self._grouping = decimal is not None
        for text in {cell for cell in cells if isinstance(cell, str)}:
            marks = [mark for mark in ".," if _reading(text, mark) is not None]
            if len(marks) == 1:
                self._examples[marks[0]] = min(text, self._examples.get(marks[0], text))
                self._grouping |= _OTHER[marks[0]] in text
        self._marks = [decimal] if decimal else list(self._examples)
        self._usual = "" if delimiter == ";" else "."

    def __call__(self, cell: Cell) -> float:
        """A cell's value, or NaN if it is blank. The ValueError says what to mend."""
        if not isinstance(cell, str):
            return cell
        if cell.lower() in _BLANK:
            return float("nan")
        readings = {m: value for m in ".," if (value := _reading(cell, m)) is not None}
        if not readings:
            if cell.startswith("="):
                raise ValueError("Formulas are not evaluated: enter its result, or recalculate it.")
            raise ValueError("Give a plain number, with its unit in the header.")
        if len(readings) == 2 and readings["."] == readings[","]:
            return readings["."]
        if len(self._marks) == 2:
            point, comma = self._examples["."], self._examples[","]
            raise ValueError(f"The table has both {point!r} and {comma!r}: use one decimal mark.")
        mark = self._marks[0] if self._marks else self._usual
        if mark in readings and (self._grouping or _OTHER[mark] not in cell):
            return readings[mark]
        if len(readings) == 1:
            raise ValueError(f"It does not go with decimal={mark!r}: mend one of them.")
        raise ValueError(
            f"It may be {readings['.']:g} or {readings[',']:g}: give decimal='.' or decimal=',', "
            "or write it without a mark between thousands."
        )
