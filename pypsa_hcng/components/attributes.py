"""The attribute table, which drives defaults, input checks and the component docs."""

import csv
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.resources import files
from math import nan
from typing import Any

#: Column that marks a PyPSA row as one of our kinds.
KIND = "hcng_kind"
#: Flag on any row that is active only while the network's gas holds hydrogen.
STATION = "hcng_station"
#: Flag on a gas turbine that was a Generator, and still counts as one in global constraints.
CONVERTED = "hcng_generator"


@dataclass(frozen=True)
class Attribute:
    """One attribute of a kind, stored in `column` of the PyPSA table."""

    name: str
    type: str
    unit: str
    default: Any
    required: bool
    range: str
    column: str
    description: str

    @property
    def is_text(self) -> bool:
        return self.type in ("text", "bus", "gas bus")

    @property
    def varies(self) -> bool:
        """Whether it may be a time series."""
        return self.type.endswith("series")


@dataclass(frozen=True)
class Kind:
    """A gas component: rows of one PyPSA component, marked in the `KIND` column."""

    name: str
    component: str
    list_name: str
    carrier: str
    attributes: dict[str, Attribute]


def _read() -> dict[str, dict[str, Attribute]]:
    tables: dict[str, dict[str, Attribute]] = {}
    text = files(__package__).joinpath("attributes.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        required = row["default"] == "required"
        default: Any = "" if required else row["default"]
        if row["type"] not in ("text", "bus", "gas bus"):
            default = float(default) if default else nan
        tables.setdefault(row["kind"], {})[row["name"]] = Attribute(
            name=row["name"],
            type=row["type"],
            unit=row["unit"],
            default=default,
            required=required,
            range=row["range"],
            column=row["column"] or row["name"],
            description=row["description"],
        )
    return tables


_TABLES = _read()

KINDS = {
    name: Kind(name, component, list_name, carrier, _TABLES[name])
    for name, component, list_name, carrier in [
        ("GasBus", "Bus", "gas_buses", "HCNG"),
        ("Pipeline", "Link", "pipelines", "HCNG pipeline"),
        ("Compressor", "Link", "compressors", "compressor"),
        ("Regulator", "Link", "regulators", "regulator"),
        ("Valve", "Link", "valves", "valve"),
        ("Resistor", "Link", "resistors", "resistor"),
        ("MixingZone", "Process", "mixing_zones", "mixing zone"),
        ("Electrolyzer", "Link", "electrolyzers", "electrolyzer"),
        ("Methanator", "Link", "methanators", "methanator"),
        ("HydrogenStorage", "StorageUnit", "hydrogen_storages", "hydrogen storage"),
        ("GasTurbine", "Link", "gas_turbines", "gas turbine"),
        ("Injection", "Link", "injections", "hydrogen injection"),
    ]
}
#: Further columns that any plain Generator may have.
GENERATOR = Kind("Generator", "Generator", "generators", "", _TABLES["Generator"])
#: Kinds that join two gas buses and relate their pressures.
HYDRAULIC = ("Pipeline", "Compressor", "Regulator", "Valve", "Resistor")


def suggestion(word: object, choices: Any) -> str:
    """The mend for a word that is not among the choices."""
    by_lower = {str(choice).lower(): choice for choice in choices}
    near = get_close_matches(str(word).lower(), by_lower, 1)
    if near:
        return f"did you mean {by_lower[near[0]]!r}?"
    if not by_lower:
        return "there is none."
    return f"use one of {', '.join(map(repr, list(choices)[:20]))}."


def kind_named(name: str) -> Kind:
    """Look up a kind, or say which one was meant."""
    if name not in KINDS:
        raise ValueError(f"Unknown gas component kind {name!r}: {suggestion(name, KINDS)}")
    return KINDS[name]
