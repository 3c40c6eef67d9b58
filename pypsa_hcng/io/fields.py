"""The columns that each kind of table may have, and the headers that mean them."""

from typing import NamedTuple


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
