"""Numbers as people type them: decimal points or commas, and marks between thousands."""

import re
from collections.abc import Iterable

from pypsa_hcng.io.cells import Cell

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
        self._proof: dict[str, str] = {}
        self._grouping = decimal is not None
        for text in {cell for cell in cells if isinstance(cell, str)}:
            marks = [mark for mark in ".," if _reading(text, mark) is not None]
            if len(marks) == 1:
                self._proof[marks[0]] = min(text, self._proof.get(marks[0], text))
                self._grouping |= _OTHER[marks[0]] in text
        self._marks = [decimal] if decimal else list(self._proof)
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
            point, comma = self._proof["."], self._proof[","]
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
