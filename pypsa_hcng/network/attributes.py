"""The attribute table, which drives defaults, input checks and the component docs.

The first line of a kind in attributes.csv describes the kind itself. Its `name` is that of the
table on `n.hcng`, its `type` the PyPSA component, and its `default` the carrier.
"""

import csv
import re
from dataclasses import dataclass
from importlib.resources import files
from math import nan
from typing import Any

#: Column that marks a PyPSA row as one of our kinds.
KIND = "hcng_kind"
#: Flag on any row that is active only while the network's gas holds hydrogen.
STATION = "hcng_station"
#: Flag on a gas turbine that was a Generator, and still counts as one in global constraints.
CONVERTED = "hcng_generator"
#: The result series of a split pipe's cells, from 1 at `bus0`, and those of the further gases.
MIXTURE_SERIES = re.compile(r"h2_cell_\d+|gas_\d+_(fraction|cell_\d+)")
_TEXTS = ("text", "bus", "gas bus", "gas")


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
        return self.type in _TEXTS

    @property
    def varies(self) -> bool:
        """Whether it may be a time series."""
        return self.type.endswith("series")


@dataclass(frozen=True)
class Schema:
    """The attributes of a kind, whose rows are marked in the `KIND` column of a PyPSA table."""

    name: str
    component: str
    list_name: str
    carrier: str
    description: str
    attributes: dict[str, Attribute]

    @property
    def hydraulic(self) -> bool:
        """Whether it joins two gas buses, and so relates their pressures."""
        return sum(attribute.type == "gas bus" for attribute in self.attributes.values()) == 2


def _read() -> dict[str, Schema]:
    schemas: dict[str, Schema] = {}
    text = files(__package__).joinpath("attributes.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        if (kind := row.pop("kind")) not in schemas:
            about = row["type"], row["name"], row["default"], row["description"]
            schemas[kind] = Schema(kind, *about, {})
            continue
        required = row["default"] == "required"
        default: Any = "" if required else row["default"]
        if row["type"] not in _TEXTS:
            default = float(default) if default else nan
        fields: dict[str, Any] = row | {"default": default, "column": row["column"] or row["name"]}
        schemas[kind].attributes[row["name"]] = Attribute(**fields, required=required)
    return schemas


SCHEMAS = _read()
#: Further columns that the plain rows of some PyPSA components may have.
PLAIN = {name: SCHEMAS.pop(name) for name in ("Generator", "Store", "StorageUnit")}
GENERATOR = PLAIN["Generator"]
_BRANCH = SCHEMAS.pop("Branch")
HYDRAULIC = tuple(name for name, schema in SCHEMAS.items() if schema.hydraulic)
for _name in HYDRAULIC:
    SCHEMAS[_name].attributes.update(_BRANCH.attributes)
EVERY_SCHEMA = (*SCHEMAS.values(), *PLAIN.values())
