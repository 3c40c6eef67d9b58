"""A sheet's columns under their headers, and their values in the package's units."""

import re

import numpy as np

from pypsa_hcng.io.tables import headers
from pypsa_hcng.io.tables.cells import Cell, Numerals, Percentage, Sheet, flag, is_error, word
from pypsa_hcng.io.tables.headers import FIELDS, Choices, Match
from pypsa_hcng.io.units import EXAMPLES, UNCLEAR, UNITS, Unit, key, spelling, unit_of
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.physics.gas import Gas

_REMARKS = ("#", "```")
#: Headers of an end that as often head a citation or a date. Any other header of that end wins.
_WEAK = ("source", "start", "end", "target")
#: Last words of a header that make its numbers labels or ratios, as in "supply zone".
_LABELS = re.compile(
    r"(?<![a-z])(area|category|class|code|date|factor|group|id|no|priority|profile|region|share"
    r"|source|status|type|year|zone)\W*$",
    re.IGNORECASE,
)
_BRACKETS = re.compile(r"[\s_]*(\[[^\[\]]*\]|\([^()]*\))\W*")
#: The bases that `units` may give to a header's unit that leaves its basis open.
_REFINED = {
    "unmarked": ("absolute", "gauge"),
    "unclear": ("absolute", "gauge", "Nm3/h", "Sm3/h"),
}


def _is_unit(text: str) -> bool:
    return any(unit_of(text, dimension) for dimension in UNITS)


def _with_units(kind: str, header: list[str], below: list[Cell], choices: Choices) -> list[str]:
    """The header with the units of the row below it, or [] if that is no row of units."""
    texts = [word(cell) for cell in below] + [""] * len(header)
    found = [headers.meaning(kind, title, choices) for title in header]
    read = [text for text, m in zip(texts, found, strict=False) if m and m.certain]
    read = [text for text in read if spelling(text) not in ("", "unit", "units")]
    if not read or not all(map(_is_unit, read)):
        return []
    joined = list(header)
    for i, (title, text, m) in enumerate(zip(header, texts, found, strict=False)):
        dimension = FIELDS[kind][m.name].dimension if m else ""
        if m and dimension == "text" and text in read:
            return []  # a name such as "m"
        if dimension not in UNITS or not spelling(text):
            continue
        own = headers.unit_among_words(title, [dimension])
        if not spelling(own):
            joined[i] += f" [{text.strip('[]()')}]"
        elif unit_of(own, dimension) != unit_of(text, dimension):
            raise ValueError(f"{title!r} has the unit {text!r} below it. Keep one unit.")
    return joined


def split(
    kind: str, sheet: Sheet, choices: Choices
) -> tuple[dict[str, list[Cell]], list[int], Choices]:
    """The columns by their header, and the line of each row. Titles and comments are skipped.

    A row of units extends the headers, and the choices that are returned follow that.
    """
    top = sheet.top()
    start = headers.find_header(kind, top, choices)
    header_line, titles = top[start]
    header = [word(cell) for cell in titles]
    rows = [
        (line, cells)
        for line, cells in sheet.rows()
        if line > header_line
        and cells != titles
        and not (len(cells) == 1 and word(cells[0]).startswith(_REMARKS))
    ]
    if rows and (joined := _with_units(kind, header, rows[0][1], choices)):
        renamed = {key(new): key(old) for old, new in zip(header, joined, strict=True)}
        meanings = {
            new: choices.columns[old] for new, old in renamed.items() if old in choices.columns
        }
        choices = Choices(choices.units, {**choices.columns, **meanings}, choices.decimal)
        header, rows = joined, rows[1:]
    for line, cells in top[:start]:
        if len(cells) >= len(header) > 2 and any(re.fullmatch(r"[\d.,]+", word(c)) for c in cells):
            raise ValueError(f"line {line} has values but stands above the header. Move it down.")
    for line, cells in rows:
        if len(cells) > len(header) and sheet.delimiter:
            raise ValueError(
                f"line {line} has {len(cells)} cells under a header of {len(header)}. Name every "
                "column, and quote cells that contain the delimiter, such as decimal commas."
            )
        header += [""] * (len(cells) - len(header))  # notes beside the table of a workbook
    columns: dict[str, list[Cell]] = {}
    for i, title in enumerate(header):
        values = [cells[i] if i < len(cells) else "" for _, cells in rows]
        if title in columns and headers.meaning(kind, title, choices):
            raise ValueError(f"it has two columns {title!r}. Keep one.")
        if title or any(value != "" for value in values):
            columns[
                f"{title} (column {i + 1})" if title in columns else title or f"column {i + 1}"
            ] = values
    return columns, [line for line, _ in rows], choices


class Table:
    """A table's known columns, in m, bar, MW and per MWh. Blank cells are NaN."""

    def __init__(
        self,
        kind: str,
        sheet: Sheet,
        columns: dict[str, list[Cell]],
        lines: list[int],
        choices: Choices,
    ) -> None:
        self.kind, self.title, self.lines, self._cells = kind, sheet.title, lines, columns
        self._choices, self._fields = choices, FIELDS[kind]
        self.headers: dict[str, str] = {}
        self.units: dict[str, Unit] = {}
        #: Columns that could hold the rows' names.
        self.name_headers: list[str] = []
        self._assign()
        numeric = [cell for name in self.units for cell in columns[self.headers[name]]]
        self._numerals = Numerals(numeric, choices.decimal, sheet.delimiter)

    def _assign(self) -> None:
        faults, doubtful = [], []
        for header in sorted(
            self._cells, key=lambda header: key(header) in _WEAK and self.kind in headers.BRANCHES
        ):
            if (found := headers.meaning(self.kind, header, self._choices)) is None:
                continue
            name = found.name
            if name == "name":
                self.name_headers.append(header)
            elif not found.certain:
                doubtful.append((header, found))
            elif name not in self.headers:
                faults += self._take(header, found)
            elif key(header) not in _WEAK:
                faults.append(
                    f"both {self.headers[name]!r} and {header!r} give the {name}. Remove one, or "
                    f"pass columns={{{header!r}: None}}."
                )
        for header, found in doubtful:
            if found.name not in self.headers:
                faults += self._take_if_meant(header, found)
        first = next(iter(self._cells))
        if first.startswith(("column ", "Unnamed")) and first not in self.headers.values():
            self.name_headers.append(first)
        if self.name_headers:
            self.headers["name"] = self.name_headers[0]
        refuse(faults or headers.missing(self.kind, self.headers, self._cells))

    def _take_if_meant(self, header: str, found: Match) -> list[str]:
        """A header that only starts like a field is a side column, unless it may be that field."""
        dimension = self._fields[found.name].dimension
        cells = [word(cell) for cell in self._cells[header] if cell != ""]
        numbers = sum(bool(re.match(r"[-+−]?[.,]?\d", cell)) for cell in cells)
        if key(header) in self._choices.columns or (
            key(found.rest) and key(header) in self._choices.units
        ):
            return self._take(header, found)
        if 2 * numbers <= len(cells) or dimension == "place":
            return []
        if _BRACKETS.fullmatch(found.rest):
            return self._take(header, found)
        unit = headers.unit_among_words(found.rest, UNITS)
        if spelling(unit) and _is_unit(unit):
            is_side = unit_of(unit, dimension) is None
        else:
            is_side = "" in UNITS[dimension] or bool(_LABELS.search(header))
        if is_side:
            return []
        return [
            f"the column {header!r} may or may not be the {found.name}. Pass "
            f"columns={{{header!r}: {found.name!r}}} to read it, or None to leave it out."
        ]

    def _take(self, header: str, found: Match) -> list[str]:
        """Use a column for its field, with the unit of its header and of the user's choices."""
        name, dimension = found.name, self._fields[found.name].dimension
        self.headers[name] = header
        if dimension not in UNITS:
            return []
        given, is_mapped = self._choices.units, key(header) in self._choices.columns
        written = found.rest
        if is_mapped or not found.certain:
            written = headers.unit_among_words(header if is_mapped else written, [dimension])
        own = unit_of(written, dimension) if spelling(written) else None
        stated = given.get(key(header), given.get(key(name)))
        if is_mapped and spelling(found.rest):
            stated = found.rest if stated is None else stated
        if (
            stated is None
            and dimension in ("pressure", "flow")
            and (not own or own.basis in _REFINED)
        ):
            stated = given.get(dimension)
        # Only an entry for this very header explains a unit that is not known.
        is_explained = bool(key(written)) and key(header) in given
        if stated is None or (spelling(written) and not own and not is_explained):
            unit, shown = unit_of(written, dimension), written
        else:
            unit, shown = unit_of(stated, dimension), stated
        if own and unit and own != unit:
            same_size = np.isclose(own.factor, unit.factor, rtol=1e-9, atol=0)
            if same_size and (own.basis == unit.basis or own.basis in _REFINED.get(unit.basis, ())):
                unit = own
            elif not (same_size and unit.basis in _REFINED.get(own.basis, ())):
                return [
                    f"the column {header!r} has another unit than {stated!r}. Mend one of them."
                ]
        if unit is not None and unit.basis != "unclear":
            self.units[name] = unit
            return []
        if all(cell == "" for cell in self._cells[header]):
            del self.headers[name]
            return []
        if unit is not None:
            fault = f"has a unit that {UNCLEAR[dimension]}"
        elif spelling(shown):
            fault = f"has the unknown unit {shown.strip(' _[]()')!r}"
        else:
            fault = "has no unit"
        example = EXAMPLES[dimension].split(",")[0]
        entry = header if spelling(written) and not own else name
        return [
            f"the column {header!r} {fault}. Put one in the header, as in '{name} [{example}]', or "
            f"pass units={{{entry!r}: ...}}. Units are {EXAMPLES[dimension]}."
        ]

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def unread(self) -> list[str]:
        """Headers of the columns that have values and are not used."""
        unused = {h: cells for h, cells in self._cells.items() if h not in self.headers.values()}
        return [h for h, cells in unused.items() if any(cell != "" for cell in cells)]

    def fault(self, row: int | np.integer, name: str, mend: str) -> ValueError:
        """An error that names a cell's line and value."""
        header = self.headers[name]
        value = word(self._cells[header][row])
        shown = repr(value[:60]) if value else "empty"
        return ValueError(f"{self.title}, line {self.lines[row]}: {header} is {shown}. {mend}")

    def text(self, header: str) -> np.ndarray:
        """A column by its header, as names."""
        for line, cell in zip(self.lines, self._cells[header], strict=True):
            if header in self.headers.values() and is_error(cell):
                raise ValueError(
                    f"{self.title}, line {line}: {header} is {cell!r}. That is a spreadsheet's "
                    "error: give a name."
                )
        return np.array([word(cell) for cell in self._cells[header]], dtype=object)

    def values(self, name: str, gas: Gas) -> np.ndarray:
        """A field's numbers or flags; all NaN if the table lacks it."""
        values = np.full(len(self), np.nan)
        if name not in self.headers:
            return values
        for row, cell in enumerate(self._cells[self.headers[name]]):
            try:
                values[row] = self._numerals(cell) if name in self.units else flag(cell)
                if isinstance(cell, Percentage) and self._fields[name].dimension == "number":
                    values[row] /= self.units[name].factor  # it is a share already
                if self._fields[name].required and np.isnan(values[row]):
                    raise ValueError("Give a number.")
            except ValueError as error:
                raise self.fault(row, name, str(error)) from None
        return values * self.units[name].of(gas) if name in self.units else values
