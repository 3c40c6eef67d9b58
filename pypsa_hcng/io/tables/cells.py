"""CSV files and data frames as rows of cells, and the numbers and flags typed into them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple
from unicodedata import normalize

import pandas as pd

from pypsa_hcng.io.files import MAX_BYTES, MAX_ROWS, lines_of, require_small_table

#: A header may stand this many filled rows down.
HEADER_WITHIN = 30
#: The header is looked for in this many characters at the start of a file.
_START = 1_000_000
_END = "\x04"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
#: What spreadsheets show for a failed formula, in their most used languages.
_ERROR = re.compile(
    r"#(N/A|NV|N/B|N/D|DIV/0!|NULL!|NUM!|REF!|VALUE!|NAME\?|SPILL!|CALC!|WERT!|BEZUG!|ZAHL!"
    r"|VALEUR!|NOM\?|¡\w+!|#{3,})|Err:\d{3}"
)

Cell = str | float
Row = tuple[int, list[Cell]]


class Percentage(float):
    """A share that a workbook shows as a percentage: 0.05 for 5 %."""


class Sheet(NamedTuple):
    """A table whose filled rows, each with its line number, are read only when they are needed."""

    title: str
    #: The first rows, among which is the header.
    top: Callable[[], list[Row]]
    rows: Callable[[], list[Row]]
    delimiter: str = ""
    #: What the user should know if the table is used.
    remarks: Callable[[], list[str]] = list


def word(cell: Cell) -> str:
    """A cell as a name: the number 7.0 is "7"."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def trimmed(text: str) -> str:
    """Text without invisible marks and outer spaces, and with its accents composed."""
    return (text if text.isascii() else normalize("NFC", text.translate(_INVISIBLE))).strip()


def is_error(cell: Cell) -> bool:
    """Whether a cell is a spreadsheet's error value, such as #N/A."""
    return isinstance(cell, str) and _ERROR.fullmatch(cell) is not None


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return " ".join(trimmed(value).split())
    if isinstance(value, Percentage):
        return value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    is_number = pd.api.types.is_number(value) and not pd.api.types.is_bool(value)
    return float(value) if is_number else str(value)


def filled(rows: Iterable[tuple[int, Iterable[Any]]]) -> Iterator[Row]:
    """The rows that have a value, without their empty cells at the end."""
    row_count = cell_count = 0
    for line, values in rows:
        cells = [_cell(value) for value in values]
        cell_count += len(cells) + 1
        while cells and cells[-1] == "":
            cells.pop()
        row_count += bool(cells)
        require_small_table(row_count, cell_count)
        if cells:
            yield line, cells


def from_frame(title: str, frame: pd.DataFrame) -> Sheet:
    """A data frame. An index of names is its first column."""
    if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        frame = frame.rename_axis(frame.index.name or "").reset_index(allow_duplicates=True)

    def rows(part: pd.DataFrame) -> list[Row]:
        require_small_table(len(part), part.size)
        return list(filled(enumerate([part.columns, *part.to_numpy(object)])))

    return Sheet(title, lambda: rows(frame.iloc[:HEADER_WITHIN]), lambda: rows(frame))


def delimited(
    text: str, delimiter: str, *, whole: bool = True, keep_spaces: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each row of some text with its line number. Only a `whole` text must close its quotes."""
    # A sentinel is appended. If it is not a row of its own, a quotation was never closed.
    reader = csv.reader(
        chain(lines_of(text), [_END]), delimiter=delimiter, skipinitialspace=not keep_spaces
    )
    line = 0
    while True:
        limit = csv.field_size_limit(2 * MAX_BYTES)
        try:
            row = next(reader, None)
        finally:
            csv.field_size_limit(limit)
        if row and row[-1].endswith(_END) and row != [_END] and whole:
            raise ValueError(f"a quotation mark after line {line} is never closed. Close it.")
        if row is None or row == [_END]:
            return
        yield (line := reader.line_num), row


def require_small_text(text: str, delimiter: str) -> None:
    """Refuse a table above the size limit, without the time and memory of parsing it."""
    rows = sum(1 for _ in islice(re.finditer(r"\w.*", text), MAX_ROWS + 1))
    require_small_table(rows, text.count(delimiter) + text.count("\n"))


def from_text(title: str, text: str, score: Callable[[list[Cell]], int]) -> Sheet:
    """Delimited text. The delimiter is the one that gives the header with the best score."""
    tops = {
        mark: list(islice(filled(delimited(text[:_START], mark, whole=False)), HEADER_WITHIN))
        for mark in ",;\t|"
    }
    delimiter = max(tops, key=lambda mark: max((score(row) for _, row in tops[mark]), default=0))

    def rows() -> list[Row]:
        require_small_text(text, delimiter)
        return list(filled(delimited(text, delimiter)))

    return Sheet(title, lambda: tops[delimiter], rows, delimiter)


#: True and false as people type them, and as spreadsheets write them in their languages.
_TRUE = "1 1.0 1,0 true yes y on open ja oui si sí wahr vrai waar vero verdadero verdadeiro"
_FALSE = "0 0.0 0,0 false no n off closed nein nee non falsch faux onwaar falso"
FLAGS = dict.fromkeys(_TRUE.split(), 1.0) | dict.fromkeys(_FALSE.split(), 0.0)


def flag(cell: Cell) -> float:
    """A cell as 1 or 0, or NaN if it is empty. The ValueError says what to mend."""
    text = re.sub(r"(?<=^[01])[.,]0+$", "", word(cell).lower())
    if text and text not in FLAGS:
        raise ValueError("Give true or false.")
    return FLAGS.get(text, float("nan"))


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
            if is_error(cell):
                raise ValueError("That is a spreadsheet's error: give a plain number.")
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
