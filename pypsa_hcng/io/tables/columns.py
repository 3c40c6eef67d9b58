"""The columns that each kind of table may have, and their values in the package's units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_hcng.io.tables.cells import HEADER_WITHIN, Cell, Numerals, Sheet, word
from pypsa_hcng.io.units import EXAMPLES, UNCLEAR, UNITS, Unit, key
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.physics.gas import Gas


class Field(NamedTuple):
    """What a column holds: "text", "flag" or a dimension of `UNITS`, and its other headers."""

    dimension: str
    aliases: str = ""
    required: bool = False


def _name(*nouns: str) -> Field:
    ids = [noun + end for end in ("id", "no", "", "name") for noun in nouns]
    return Field("text", " ".join(["id", *ids, "label"]))


def _ends(*nouns: str) -> dict[str, Field]:
    def end(words: str, more: str) -> Field:
        places = ("", "node", "bus", "junction", "nodeid", "busid")
        return Field("text", " ".join(w + p for w in words.split() for p in places) + more, True)

    return {
        "name": _name(*nouns),
        "bus0": end("from start source", " node0 nodefrom inlet"),
        "bus1": end("to end target", " nodeto outlet"),
        "active": Field("flag", "inservice status"),
    }


_AT = Field("text", "node junction nodeid nodename busid", True)
_HELD = "setpressure fixedpressure slackpressure pslack pfixed"
_P_MAX = Field("pressure", "pmax maxpressure maximumpressure maop")
_SUPPLY = {
    "supply": Field("flow", "injection feedin"),
    "supply_min": Field("flow", "minsupply smin"),
    "supply_max": Field("flow", "maxsupply smax supplycapacity"),
    "marginal_cost": Field("price", "price cost"),
}
FIELDS: dict[str, dict[str, Field]] = {
    "nodes": {
        "name": _name("node", "bus", "junction")._replace(required=True),
        "pressure_min": Field("pressure", "pmin minpressure minimumpressure"),
        "pressure_max": _P_MAX,
        "pressure_set": Field("pressure", _HELD),
        "elevation": Field("length", "height altitude"),
        "x": Field("place", "lon long longitude xcoord"),
        "y": Field("place", "lat latitude ycoord"),
        "demand": Field("flow", "load withdrawal offtake consumption"),
        **_SUPPLY,
    },
    "pipes": {
        **_ends("pipe", "pipeline", "arc", "edge"),
        "length": Field("length", "len pipelength", True),
        "diameter": Field("length", "innerdiameter internaldiameter diam pipediameter", True),
        "roughness": Field("length", "piperoughness wallroughness"),
        "friction": Field("number", "frictionfactor darcy lambda"),
        "pressure_max": _P_MAX,
        "p_nom": Field("flow", "capacity maxflow flowmax maxcap"),
        "p_min_pu": Field("number"),
        "bidirectional": Field("flag", "isbidirectional isbothdirection"),
    },
    "compressors": {
        **_ends("compressor"),
        "ratio_min": Field("number", "minratio crmin cratiomin"),
        "ratio_max": Field("number", "maxratio crmax cratiomax"),
        "ratio_set": Field("number", "ratio pressureratio"),
        "fuel_share": Field("number", "fuelgasconsumption"),
        "bypass": Field("flag"),
        "reversible": Field("flag"),
        "switchable": Field("flag"),
    },
    "regulators": {
        **_ends("regulator"),
        "pressure_set": Field("pressure", f"{_HELD} outletpressure pressureout"),
    },
    "valves": {
        **_ends("valve"),
        "open": Field("flag", "opened isopen"),
        "switchable": Field("flag"),
    },
    "supplies": {
        "name": _name("supply", "source"),
        "bus": _AT,
        "pressure_set": Field("pressure", f"{_HELD} pressure"),
        **_SUPPLY,
        "supply": Field("flow", "injection feedin flow flowrate"),
        "supply_max": Field("flow", "maxsupply smax supplycapacity capacity pnom"),
    },
    "demands": {
        "name": _name("demand", "load", "sink"),
        "bus": _AT,
        "demand": Field("flow", "load withdrawal offtake consumption flow flowrate", True),
    },
    "composition": {
        "species": Field("text", "component", True),
        "fraction": Field("number", "x molefraction share", True),
    },
}


_REMARKS = ("#", "```")
_FLAGS = {
    **dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "wahr", "vrai", "open"), 1.0),
    **dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "falsch", "faux", "closed"), 0.0),
    "": np.nan,
}
_ALIASES = {
    kind: [(a, name) for name, f in fields.items() for a in [key(name), *f.aliases.split()]]
    for kind, fields in FIELDS.items()
}


@dataclass(frozen=True)
class Choices:
    """The user's options for the tables. Headers and fields are held by their `key`."""

    units: Mapping[str, str]
    columns: Mapping[str, str | None]
    decimal: str | None


def _matches(kind: str, header: str) -> tuple[str, str, bool] | None:
    """The field that a header names, the rest of it, and whether that rest is a known unit."""
    plain, words, found = key(header), re.findall(r"[^\W_]+", header.casefold()), []
    for alias, name in _ALIASES[kind]:
        if plain.startswith(alias):
            units, rest = UNITS.get(FIELDS[kind][name].dimension, {}), plain[len(alias) :]
            rest = rest[2:] if rest not in units and rest.startswith("in") else rest
            known = not rest or rest in units
            whole = any("".join(words[:i]) == alias for i in range(1, min(len(words), 6)))
            if known or (whole and units and "" not in units):
                found.append((known, len(alias), name, rest))
    if not found:
        return None
    known, _, name, rest = max(found)
    return name, rest, known


def header_score(kind: str, choices: Choices, cells: list[Cell]) -> int:
    """How much a row looks like the header of a kind of table."""
    words = [cell for cell in cells[:200] if isinstance(cell, str) and len(cell) < 200]
    known = {*choices.columns, "nodeid", "param"}
    return sum(key(w) in known or bool((match := _matches(kind, w)) and match[2]) for w in words)


def split(kind: str, sheet: Sheet, choices: Choices) -> tuple[dict[str, list[Cell]], list[int]]:
    """The columns by their header, and the line of each row. Titles and comments are skipped."""
    top = sheet.rows[:HEADER_WITHIN]
    scores = [header_score(kind, choices, cells) for _, cells in top]
    if not any(scores):
        raise ValueError(
            f"no row is a header of {kind}. Name the columns {', '.join(FIELDS[kind])}, or say "
            "which is which with columns=."
        )
    start = scores.index(max(scores))
    header = [word(cell) for cell in top[start][1]]
    rows = [
        (line, cells)
        for line, cells in sheet.rows[start + 1 :]
        if cells != top[start][1] and not (len(cells) == 1 and word(cells[0]).startswith(_REMARKS))
    ]
    below = [key(cell) for cell in rows[0][1]] if rows else []
    if any(below) and all(any(k in units for units in UNITS.values()) for k in below):
        for i, unit in enumerate(below[: len(header)]):
            own = (_matches(kind, header[i]) or ("", "", False))[1]
            if unit and own and own != unit:
                raise ValueError(f"{header[i]!r} has the unit {unit!r} below it. Keep one unit.")
            header[i] += f" [{unit}]" if unit and not own else ""
        rows = rows[1:]
    for line, cells in top[:start]:
        if len(cells) >= len(header) > 2 and any(re.fullmatch(r"[\d.,]+", word(c)) for c in cells):
            raise ValueError(f"line {line} has values but stands above the header. Move it down.")
    for line, cells in rows:
        if len(cells) > len(header):
            raise ValueError(
                f"line {line} has {len(cells)} cells under a header of {len(header)}. Name every "
                "column, and quote cells that contain the delimiter, such as decimal commas."
            )
    columns: dict[str, list[Cell]] = {}
    for i, title in enumerate(header):
        values = [cells[i] if i < len(cells) else "" for _, cells in rows]
        if title and title in columns:
            raise ValueError(f"it has two columns {title!r}. Keep one.")
        if title or any(value != "" for value in values):
            columns[title or f"column {i + 1}"] = values
    return columns, [line for line, _ in rows]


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
        faults, doubtful, rests = [], [], {}
        for header in self._cells:
            match = _matches(self.kind, header)
            if key(header) in self._choices.columns:
                chosen = self._choices.columns[key(header)]
                if chosen is None:
                    continue
                # The header may still end in its unit.
                unit = re.search(r"[(\[](.*)[)\]]$|_([^_]+)$", header)
                rest = key(unit[1] or unit[2]) if unit else ""
                match = _matches(self.kind, chosen)
                if (
                    match
                    and not match[1]
                    and rest in UNITS.get(self._fields[match[0]].dimension, {})
                ):
                    match = match[0], rest, True
            if match is None:
                continue
            name, rest, known = match
            if name == "name":
                self.name_headers.append(header)
            elif not known:
                doubtful.append((name, header, rest))
            elif self.headers.setdefault(name, header) != header:
                faults.append(
                    f"both {self.headers[name]!r} and {header!r} give the {name}. Remove one, or "
                    f"pass columns={{{header!r}: None}}."
                )
            else:
                rests[name] = rest
        for name, header, rest in doubtful:
            if self.headers.setdefault(name, header) == header:
                rests[name] = rest
        first = next(iter(self._cells))
        if first.startswith(("column ", "Unnamed")) and first not in self.headers.values():
            self.name_headers.append(first)
        if self.name_headers:
            self.headers["name"] = self.name_headers[0]
        for name, field in self._fields.items():
            if field.required and name not in self.headers:
                faults.append(
                    f"no column gives the {name}; the columns are "
                    f"{format_names(self._cells, 20)}. Rename one, or pass "
                    f"columns={{'its header': {name!r}}}."
                )
            elif name in rests and field.dimension in UNITS:
                faults += self._choose_unit(name, rests[name])
        refuse(faults)

    def _choose_unit(self, name: str, written: str) -> list[str]:
        header, dimension = self.headers[name], self._fields[name].dimension
        units, given = UNITS[dimension], self._choices.units
        vague = written not in units or units[written].basis in ("unclear", "unmarked")
        by_group = given.get(dimension) if vague and dimension != "length" else None
        stated = given.get(key(header), given.get(key(name), by_group))
        unit = units.get(written if stated is None else key(stated))
        if unit is not None and unit.basis != "unclear":
            self.units[name] = unit
            in_header = units.get(written) if written else None
            if stated is not None and in_header and not np.isclose(in_header.factor, unit.factor):
                return [
                    f"the column {header!r} has another unit than {stated!r}. Mend one of them."
                ]
            return []
        if all(cell == "" for cell in self._cells[header]):
            del self.headers[name]
            return []
        shown = written if stated is None else stated
        if unit is not None:
            fault = f"has a unit that {UNCLEAR[dimension]}"
        else:
            fault = f"has the unknown unit {shown!r}" if shown else "has no unit"
        example = EXAMPLES[dimension].split(",")[0]
        return [
            f"the column {header!r} {fault}. Put one in the header, as in '{name} [{example}]', or "
            f"pass units={{{name!r}: ...}}. Units are {EXAMPLES[dimension]}."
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
        return np.array([word(cell) for cell in self._cells[header]], dtype=object)

    def values(self, name: str, gas: Gas) -> np.ndarray:
        """A field's numbers or flags; all NaN if the table lacks it."""
        values = np.full(len(self), np.nan)
        if name not in self.headers:
            return values
        for row, cell in enumerate(self._cells[self.headers[name]]):
            try:
                if name in self.units:
                    values[row] = self._numerals(cell)
                elif word(cell).lower() in _FLAGS:
                    values[row] = _FLAGS[word(cell).lower()]
                else:
                    raise ValueError("Give true or false.")
                if self._fields[name].required and np.isnan(values[row]):
                    raise ValueError("Give a number.")
            except ValueError as error:
                raise self.fault(row, name, str(error)) from None
        return values * self.units[name].of(gas) if name in self.units else values
