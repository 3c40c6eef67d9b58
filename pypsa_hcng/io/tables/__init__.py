"""Networks from tables of nodes and pipes, in CSV files, workbooks or data frames."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_hcng.io.builder import NetworkBuilder, errors_in
from pypsa_hcng.io.tables import european, rows
from pypsa_hcng.io.tables.columns import Table, split
from pypsa_hcng.io.tables.finder import TITLES, SheetFinder, Source
from pypsa_hcng.io.tables.headers import FIELDS, Choices, find_header, header_score
from pypsa_hcng.io.units import key
from pypsa_hcng.physics.gas import Gas


def read_tables(
    nodes: Source | None = None,
    pipes: Source | None = None,
    *,
    compressors: Source | None = None,
    regulators: Source | None = None,
    valves: Source | None = None,
    supplies: Source | None = None,
    demands: Source | None = None,
    units: Mapping[str, str] | None = None,
    columns: Mapping[str, str | None] | None = None,
    gas: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    friction_model: str = "nikuradse",
) -> Network:
    """Read a network from tables, each a CSV file, an xlsx file or a data frame.

    Given alone, the first argument may also be a workbook or a folder with one sheet or file a
    table, or a table of pipes, such as those of SciGRID_gas and PyPSA-Eur. What is not represented
    is logged as a warning and listed in `n.meta["hcng_source"]`.

    Parameters
    ----------
    nodes
        A name, and any of `pressure_min`, `pressure_max`, `pressure_set`, `elevation`, `x`, `y`,
        `demand`, `supply`, `supply_min`, `supply_max` and `marginal_cost`.
    pipes
        `from`, `to`, `length`, `diameter`, and `roughness` or `friction`.
    compressors, regulators, valves
        `from`, `to` and the attributes of each.
    supplies, demands
        A `node`, and the columns of `nodes` for supply or demand.
    units
        Units that the headers lack, by column or for every "pressure" or "flow", such as
        `{"length": "km", "pressure": "barg", "flow": "Nm3/h"}`.
    columns
        What unusual headers mean, such as `{"L": "length"}`. None leaves a column out.
    gas
        Arguments of `n.hcng.set_gas`. Volumes and masses in the tables are of this gas.
    decimal
        "." or ",". None detects it, and refuses a table in which it is ambiguous.
    encoding
        None takes the byte-order mark, else UTF-8, else Windows-1252.
    friction_model
        "nikuradse" or "colebrook".

    Returns
    -------
    pypsa.Network
        One snapshot, ready for `n.hcng.optimize()`.

    Raises
    ------
    ValueError
        If a table is ambiguous, malformed or above 100 MB. The message gives the line, and how
        to correct it.
    """
    given = (nodes, pipes, compressors, regulators, valves, supplies, demands)
    sources = {kind: s for kind, s in zip(TITLES, given, strict=False) if s is not None}
    if nodes is None and pipes is None:
        raise ValueError("Give a table of pipes, or a workbook or a folder that has one.")
    choices = _choices(units or {}, columns or {}, decimal)
    builder = NetworkBuilder("tables")
    builder.set_gas(**{"friction_model": friction_model, **(gas or {})})
    sheets = SheetFinder(builder, choices, encoding).sheets(sources)
    tables, places = {}, european.Places()
    for kind, sheet in sheets.items():  # a foreign table is refused before any is read whole
        with errors_in(sheet.title):
            find_header(kind, sheet.top(), choices)
    for kind, sheet in sheets.items():
        with errors_in(sheet.title):
            found, lines, own = split(kind, sheet, choices)
            if kind == "pipes":
                places = european.rewrite(builder, found, lines)
            tables[kind] = Table(kind, sheet, found, lines, own)
    _refuse_unused(tables, choices)
    fluid = _gas(builder, tables.pop("composition", None), gas or {})
    rows.RowReader(builder, tables, fluid).add_all(places)
    for kind, table in tables.items():
        builder.omit(f"Columns of the {kind} that are not read", table.unread)
    with errors_in(", ".join(builder.files) or "the tables"):
        return builder.build()


def _choices(
    units: Mapping[str, str], columns: Mapping[str, str | None], decimal: str | None
) -> Choices:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}: give '.', ',' or None.")
    defaults = Choices({}, {}, None)
    for header, meaning in columns.items():
        if meaning is not None and not any(header_score(k, defaults, [meaning]) for k in FIELDS):
            known = ", ".join(dict.fromkeys(name for fields in FIELDS.values() for name in fields))
            raise ValueError(f"columns says that {header!r} is {meaning!r}: use one of {known}.")
    by_key = {key(header): meaning for header, meaning in columns.items()}
    return Choices({key(name): unit for name, unit in units.items()}, by_key, decimal)


def _refuse_unused(tables: dict[str, Table], choices: Choices) -> None:
    """A misspelt key of `units` would leave a header's own unit in force."""
    known = {"pressure", "flow", *(key(name) for fields in FIELDS.values() for name in fields)}
    known |= {key(header) for table in tables.values() for header in table.headers.values()}
    for name in choices.units.keys() - known:
        raise ValueError(f"units has {name!r}, which is no column that is read: mend its name.")


def _gas(builder: NetworkBuilder, table: Table | None, given: Mapping[str, Any]) -> Gas:
    if table is None or "natural_gas" in given:
        if table is not None:
            builder.omit("The table of the composition gives way to the argument gas")
        return builder.set_gas()
    shares = pd.Series(table.values("fraction", Gas()), table.text(table.headers["species"]))
    with errors_in(table.title):
        return builder.set_gas(natural_gas=shares.groupby(level=0).sum().to_dict())
