"""The attribute table, which drives defaults, input checks and the component docs."""

import csv
from dataclasses import dataclass
from importlib.resources import files
from math import nan
from typing import Any

from pypsa_hcng.network.errors import suggestion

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
class Schema:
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

SCHEMAS = {
    name: Schema(name, component, list_name, carrier, _TABLES[name])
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
GENERATOR = Schema("Generator", "Generator", "generators", "", _TABLES["Generator"])
#: Kinds that join two gas buses and relate their pressures.
HYDRAULIC = ("Pipeline", "Compressor", "Regulator", "Valve", "Resistor")


def kind_named(name: str) -> Schema:
    """Look up a kind, or say which one was meant."""
    if name not in SCHEMAS:
        raise ValueError(f"Unknown gas component kind {name!r}: {suggestion(name, SCHEMAS)}")
    return SCHEMAS[name]
