"""The columns that each kind of table may have, and what a header says about its column."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pypsa_hcng.io.tables.cells import FLAGS, Cell, Row, word
from pypsa_hcng.io.units import UNITS, key, spelling, unit_of
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import format_names, refuse

#: The component that each table of connections holds.
BRANCHES = {
    "pipes": "Pipeline",
    "compressors": "Compressor",
    "regulators": "Regulator",
    "valves": "Valve",
}


class Field(NamedTuple):
    """What a column holds: "text", "flag" or a dimension of `UNITS`, and its other headers."""

    dimension: str
    aliases: str = ""
    required: bool = False


def _name(*nouns: str) -> Field:
    ids = [noun + end for end in ("id", "no", "", "name") for noun in nouns]
    return Field("text", " ".join(["id", *ids, "label"]))


def _branch(kind: str, *nouns: str) -> dict[str, Field]:
    """What every table of connections has, with the flags of its component."""

    def end(words: str, more: str) -> Field:
        places = ("", "node", "bus", "junction", "nodeid", "busid")
        return Field("text", " ".join(w + p for w in words.split() for p in places) + more, True)

    attributes = SCHEMAS[BRANCHES[kind]].attributes.values()
    return {
        "name": _name(*nouns),
        "bus0": end("from start source", " node0 nodefrom inlet"),
        "bus1": end("to end target", " nodeto outlet"),
        "active": Field("flag", "status"),
        **{a.name: Field("flag") for a in attributes if a.type.startswith("flag")},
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
        **_branch("pipes", "pipe", "pipeline", "arc", "edge"),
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
        **_branch("compressors", "compressor"),
        "ratio_min": Field("number", "minratio crmin cratiomin"),
        "ratio_max": Field("number", "maxratio crmax cratiomax"),
        "ratio_set": Field("number", "ratio pressureratio"),
        "fuel_share": Field("number", "fuelgasconsumption"),
    },
    "regulators": {
        **_branch("regulators", "regulator"),
        "pressure_set": Field("pressure", f"{_HELD} outletpressure pressureout"),
    },
    "valves": {
        **_branch("valves", "valve"),
        "open": Field("flag", "opened isopen"),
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
_ALIASES = {
    kind: [(a, name) for name, f in fields.items() for a in [key(name), *f.aliases.split()]]
    for kind, fields in FIELDS.items()
}
#: Headers that mark the tables of SciGRID_gas and PyPSA-Eur, whose columns are rewritten.
_EUROPEAN = {"nodeid", "param", "point0"}
#: Words that change the unit beside them, before it and after it.
_SCALES = re.compile(r"x?1000+|10?e\d+|thousands?|tsd|millions?|mio")
_BASES = re.compile(r"[hl]hv|[gn]cv|gauge|abs|absolute")


@dataclass(frozen=True)
class Choices:
    """The user's options for the tables. Headers and fields are held by their `key`."""

    units: Mapping[str, str]
    columns: Mapping[str, str | None]
    decimal: str | None


class Match(NamedTuple):
    """The field that a header starts with, and the rest of the header."""

    name: str
    rest: str
    #: Whether the rest is nothing but a unit of the field.
    certain: bool


@lru_cache(maxsize=4096)
def match(kind: str, header: str) -> Match | None:
    """The field that a header names."""
    places = [i for i, letter in enumerate(header) if letter.isalnum()]
    plain, found = "".join(header[i].lower()[0] for i in places), []
    for alias, name in _ALIASES[kind]:
        if not plain.startswith(alias):
            continue
        cut, dimension = places[len(alias) - 1] + 1, FIELDS[kind][name].dimension
        start, rest = header[:cut], header[cut:]
        if not re.fullmatch(r"""[#*'"(\[\s_]*\w[-–\w\s.,:/()\[\]]*""", start):
            continue
        if dimension in UNITS:
            certain = not spelling(rest) or unit_of(rest, dimension) is not None
        else:
            values = spelling(rest).split("/")  # as in "active (yes/no)"
            legend = dimension == "flag" and len(values) == 2 and set(values) <= FLAGS.keys()
            certain = not key(rest) or legend
        if certain or (dimension in UNITS and not rest[0].isalnum()):
            found.append((certain, len(alias), name, rest))
    if not found:
        return None
    certain, _, name, rest = max(found)
    return Match(name, rest, certain)


def meaning(kind: str, header: str, choices: Choices) -> Match | None:
    """The field of a column, by the user's `columns` or else by its header."""
    if key(header) not in choices.columns:
        return match(kind, header)
    chosen = choices.columns[key(header)]
    return None if chosen is None else match(kind, chosen)


def unit_among_words(text: str, dimensions: Iterable[str]) -> str:
    """The part of a free text that states its unit: its last brackets, or else its last words."""
    dimensions = list(dimensions)
    if bracket := re.search(r"[(\[]([^(\[]|\([^()]*\))*[)\]]\W*$", text):
        cut = bracket.start()
    else:
        cut = len(text)
    # The longest ending that is a unit counts, as in "Q MW (HHV)".
    for start in (m.start() for m in re.finditer(r"[^\W_]+|[^\w\s]", text[:cut])):
        if any(unit_of(text[start:], dimension) for dimension in dimensions):
            cut = start
            break
    words = re.findall(r"[^\W_]+", text[:cut].lower())
    scales, bases = ([w for w in words if kind.fullmatch(w)] for kind in (_SCALES, _BASES))
    scales += ["k"] * ("k" in words[1:])  # at the start it is the symbol of roughness
    return " ".join([*scales, text[cut:], *bases]).strip()


def header_score(kind: str, choices: Choices, cells: list[Cell]) -> int:
    """How much a row looks like the header of a kind of table."""
    words = [cell for cell in cells[:200] if isinstance(cell, str) and len(cell) < 200]
    known = {*choices.columns, *_EUROPEAN}
    return sum(key(w) in known or bool((m := match(kind, w)) and m.certain) for w in words)


def find_header(kind: str, top: list[Row], choices: Choices) -> int:
    """The position of the header among a table's first rows. It has every required column."""
    scores = [header_score(kind, choices, cells) for _, cells in top]
    if not any(scores):
        raise ValueError(
            f"no row is a header of {kind}. Name the columns {', '.join(FIELDS[kind])}, or say "
            "which is which with columns=."
        )
    start = scores.index(max(scores))
    header = [word(cell)[:200] for cell in top[start][1][:1000]]
    if kind != "pipes" or not _EUROPEAN & set(map(key, header)):
        given = {m.name for title in header if (m := meaning(kind, title, choices))}
        if not header[0] or header[0].startswith("Unnamed"):
            given.add("name")
        refuse(missing(kind, given, header))
    return start


def missing(kind: str, given: Iterable[str], header: Iterable[str]) -> list[str]:
    """A fault for each required field that is not given."""
    return [
        f"no column gives the {name}; the columns are {format_names(header, 20)}. Rename one, or "
        f"pass columns={{'its header': {name!r}}}."
        for name, field in FIELDS[kind].items()
        if field.required and name not in given
    ]
