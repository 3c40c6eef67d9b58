"""Keeping the gas side whole when PyPSA clusters the power side.

PyPSA's spatial clustering drops all Processes and bus series, and replaces each Link's length by
a straight line.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import derived
from pypsa_hcng.network import report, settings, tables
from pypsa_hcng.network.attributes import HYDRAULIC, SCHEMAS
from pypsa_hcng.network.errors import format_names

_BUS_COLUMNS = [attribute.column for attribute in SCHEMAS["GasBus"].attributes.values()]


def _complete_busmap(n: Network, busmap: Any) -> pd.Series:
    """The busmap with each bus that it leaves out mapped to itself."""
    buses = n.c.buses.static
    complete = pd.Series(busmap).reindex(buses.index).fillna(buses.index.to_series())
    shared = complete.duplicated(keep=False).to_numpy() & tables.is_kind(buses, "GasBus")
    if shared.any():
        raise ValueError(
            f"GasBus {format_names(buses.index[shared])}: gas buses cannot be clustered, as "
            "pressures and pipes do not add up. Leave them out of the busmap."
        )
    return complete


def _restore(n: Network, clustered: Network, busmap: pd.Series, with_time: bool) -> None:
    edges = n.c.links.static.loc[lambda links: tables.is_kind(links, *HYDRAULIC)]
    for column in ("length", "capital_cost"):
        tables.assign(clustered, "Link", column, edges[column])
    processes = n.c.processes.static
    processes = processes[~processes.index.isin(clustered.c.processes.static.index)]
    if len(processes):
        ports = {port: processes[port].map(busmap).fillna("") for port in tables.ports(processes)}
        clustered.add("Process", processes.index, **processes.assign(**ports))
    on_gas = tables.rows_of(n, SCHEMAS["GasBus"]).index
    for component, columns, names, renamed in (
        ("Process", list(n.c.processes.dynamic), processes.index, {}),
        ("Bus", _BUS_COLUMNS, on_gas, busmap.to_dict()),
    ):
        for column in columns if with_time else ():
            if len((frame := tables.series_of(n, component, column, names)).columns):
                tables.write_series(clustered, component, column, frame.rename(columns=renamed))
    settings.save(clustered, settings.load(n))
    report.forget(clustered)
    derived.refresh(clustered)


def cluster(n: Network, arguments: dict[str, Any], proceed: Callable) -> Any:
    """Cluster a network that has gas. `proceed()` is PyPSA's clustering with these arguments."""
    busmap = arguments["busmap"] = _complete_busmap(n, arguments["busmap"])
    ours = [c for c in n.c.buses.static if c in _BUS_COLUMNS or c.startswith("hcng_")]
    arguments["bus_strategies"] = dict.fromkeys(ours, "first") | (arguments["bus_strategies"] or {})
    clustering = proceed()
    _restore(n, clustering.n, busmap, arguments["with_time"])
    return clustering
