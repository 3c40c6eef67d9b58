"""One country from the pipe segments of SciGRID_gas, as a network that solves."""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.io.builder import NetworkBuilder, errors_in
from pypsa_hcng.io.files import PathLike, existing
from pypsa_hcng.io.tables import european
from pypsa_hcng.io.tables.columns import Table, split
from pypsa_hcng.io.tables.finder import SheetFinder
from pypsa_hcng.io.tables.headers import Choices
from pypsa_hcng.io.tables.rows import RowReader
from pypsa_hcng.io.units import key
from pypsa_hcng.network.errors import is_within, suggestion
from pypsa_hcng.network.tables import UNLIMITED
from pypsa_hcng.network.view import connected

#: Pipes rated below this many bar are regional, and the others transmission.
_TRANSMISSION = 40.0
#: The lowest pressure of the two classes, and the rating of a pipe that has none, in bar.
_LEAST_TRANSMISSION, _LEAST_REGIONAL, _USUAL_RATING = 30.0, 5.0, 70.0
#: The prices per MWh of gas at the entries, and of demand that cannot be served.
_PRICE, _SHEDDING = 30.0, 1000.0
_REGIONAL = " regional"


def _segments(builder: NetworkBuilder, path: PathLike) -> tuple[pd.DataFrame, european.Places]:
    """Every pipe of the file, and the places of their nodes."""
    choices, gas = Choices({}, {}, None), builder.set_gas()
    sheet = SheetFinder(builder, choices, None).sheets({"pipes": path})["pipes"]
    columns, lines, own = split("pipes", sheet, choices)
    headers = {key(header): header for header in columns}
    if not {"countrycode", "nodeid", "lat", "long", "param"} <= headers.keys():
        raise ValueError(
            "it lacks one of the columns node_id, lat, long, country_code and param. Give the "
            "PipeSegments file of SciGRID_gas, or use read_tables."
        )
    codes = european.ends(columns.pop(headers["countrycode"]), "country_code", lines)
    places = european.rewrite(builder, columns, lines)
    table = Table("pipes", sheet, columns, lines, own)
    pipes: dict[str, Any] = {
        name: table.values(name, gas) for name in ("diameter", "p_nom", "pressure_max")
    }
    pipes |= {port: table.text(port) for port in ("bus0", "bus1")}
    pipes |= {"length": table.values("length", gas) / 1000, "land0": codes[0], "land1": codes[1]}
    names = RowReader(builder, {"pipes": table}, gas).names(
        table, pipes["bus0"] + "-" + pipes["bus1"]
    )
    return pd.DataFrame(pipes, names), places


def _islands(pipes: pd.DataFrame) -> np.ndarray:
    """A number for each pipe, which it shares with those that it is connected to."""
    ends, buses = pd.factorize(np.r_[pipes["bus0"], pipes["bus1"]])
    return connected(ends.reshape(2, -1), len(buses))[ends[: len(pipes)]]


def _main_island(builder: NetworkBuilder, pipes: pd.DataFrame) -> pd.DataFrame:
    """The longest transmission grid with the regional pipes that it feeds, on buses apart."""
    pipes = pipes.assign(regional=pipes["pressure_max"] < _TRANSMISSION)
    trunk, regional = pipes[~pipes["regional"]], pipes[pipes["regional"]]
    if trunk.empty:
        raise ValueError(
            f"the country has no pipe of {_TRANSMISSION:g} bar or more. Use read_tables."
        )
    island = _islands(trunk)
    trunk = trunk[island == trunk["length"].groupby(island).sum().idxmax()]
    island, nodes = _islands(regional), np.r_[trunk["bus0"], trunk["bus1"]]
    fed = regional["bus0"].isin(nodes) | regional["bus1"].isin(nodes)
    regional = regional[np.isin(island, island[fed])]
    kept = pd.concat([trunk, regional])
    builder.omit("Pipes off the main island are left out", pipes.index.difference(kept.index))
    for port in ("bus0", "bus1"):
        kept[f"node of {port}"] = kept[port]
        kept[port] = kept[port].mask(kept["regional"], kept[port] + _REGIONAL)
    return kept


def _add_grid(builder: NetworkBuilder, pipes: pd.DataFrame, places: european.Places) -> pd.Index:
    """Add the buses, pipes and regulators, and return the buses of the transmission grid."""
    ends = pd.concat(
        pipes.assign(bus=pipes[port], node=pipes[f"node of {port}"]) for port in ("bus0", "bus1")
    )
    buses = ends.groupby("bus", sort=False).agg(
        {"node": "first", "regional": "first", "pressure_max": "min"}
    )
    least = np.where(buses["regional"], _LEAST_REGIONAL, _LEAST_TRANSMISSION)
    x, y = np.transpose([places[node] for node in buses["node"]])
    limits = {"pressure_min": np.minimum(least, 0.75 * buses["pressure_max"])}
    builder.add("GasBus", buses.index, **limits, pressure_max=buses["pressure_max"], x=x, y=y)
    builder.add("Pipeline", pipes.index, **pipes[["bus0", "bus1", "length", "diameter"]])
    below = buses[buses["regional"] & buses["node"].isin(buses.index)]
    builder.add("Regulator", below["node"] + " regulator", bus0=below["node"], bus1=below.index)
    builder.assume(
        f"Pipes rated {_TRANSMISSION:g} bar or more are transmission, and keep "
        f"{_LEAST_TRANSMISSION:g} bar. The others are regional, keep {_LEAST_REGIONAL:g} bar, and "
        "are fed through regulators. A bus has the lowest rating of its pipes, taken as absolute"
    )
    builder.assume(
        "Gas flows both ways in every pipe, limited by the pressures and not by the file's "
        "direction and capacity. The roughness is 0.012 mm"
    )
    builder.assume("There are no compressors, and all pipes carry the same gas, L-gas ones too")
    return buses.index[~buses["regional"]]


def _add_entries(
    builder: NetworkBuilder, every: pd.DataFrame, country: str, trunk: pd.Index
) -> None:
    crossing = every[(every["land0"] == country) != (every["land1"] == country)]
    inside = crossing["bus0"].where(crossing["land0"] == country, crossing["bus1"])
    capacity = crossing["p_nom"].fillna(UNLIMITED).groupby(inside).sum().clip(upper=UNLIMITED)
    capacity = capacity[capacity.index.isin(trunk)]
    builder.assume(
        f"Gas enters at {_PRICE:g} per MWh where pipes cross the border, up to their capacity",
        capacity.index,
    )
    if capacity.empty:
        widest = every[every["bus0"].isin(trunk)].sort_values("diameter")["bus0"].iloc[-1:]
        capacity = pd.Series(UNLIMITED, widest)
        builder.assume(
            f"No pipe crosses the border, so gas enters at {_PRICE:g} per MWh at", widest
        )
    names = capacity.index + " entry"
    builder.add_supplies(names, capacity.index, 0 * capacity, capacity, marginal_cost=_PRICE)


def read_scigrid(path: PathLike, country: str, *, demand: float = 0.0) -> Network:
    """Read one country from SciGRID_gas.

    The network has the country's main island, a transmission and a regional pressure class, and
    pipes that carry gas both ways. Gas enters where pipes cross the border. Everything that is
    assumed or left out is listed in `n.meta["hcng_source"]`.

    Parameters
    ----------
    path
        The file of pipe segments, such as `IGGINL_PipeSegments.csv`.
    country
        Its code of two letters, such as "DE".
    demand
        The country's demand in MW, which is spread evenly over the buses. Each bus has a Load of
        its own name that you can edit. Demand that the pipes cannot serve is shed, up to this size.

    Returns
    -------
    pypsa.Network
        One snapshot, ready for `n.hcng.optimize()`.

    Raises
    ------
    ValueError
        If the file is malformed, or has no pipe within the country.
    """
    if not is_within(demand, 0, np.inf) or demand == np.inf:
        raise ValueError(f"demand is {demand!r}: give the country's demand in MW, 0 or more.")
    builder, country = NetworkBuilder("SciGRID_gas", existing(path)), str(country).strip().upper()
    with errors_in(path):
        every, places = _segments(builder, path)
        inland = every[every["land0"] == every["land1"]]
        if (pipes := inland[inland["land0"] == country]).empty:
            mend = suggestion(country, sorted(set(inland["land0"])))
            raise ValueError(f"no pipe lies within the country {country!r}: {mend}")
        unrated = pipes.index[pipes["pressure_max"].isna()]
        builder.assume(f"Without a max_pressure_bar, it is {_USUAL_RATING:g}", unrated)
        pipes = _main_island(builder, pipes.fillna({"pressure_max": _USUAL_RATING}))
        _add_entries(builder, every, country, _add_grid(builder, pipes, places))
        buses = builder.frame("GasBus").index
        builder.add("Load", buses, bus=buses, p_set=(each := demand / len(buses)))
        shedding = {"p_nom": each, "marginal_cost": _SHEDDING, "carrier": "load shedding"}
        builder.add("Generator", buses + " shedding", each > 0, bus=buses, **shedding)
        builder.assume(
            f"The demand of {demand:g} MW is spread evenly over the buses, and shed at "
            f"{_SHEDDING:g} per MWh where the pipes cannot serve it"
        )
        builder.title = f"SciGRID_gas {country}"
        return builder.build()
