"""Turning transport Links into Pipelines."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from pypsa import Network
from pypsa.geo import haversine_pts

from pypsa_hcng.inputs import edit, row_checks
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Fluid

#: The range of a guessed diameter, in m.
NARROWEST, WIDEST = 0.01, 5.0
#: The capacity of a new pipe in a model that has no other, in MW.
USUAL_STRAND = 10_000.0
METER = " meter"
_PIPELINE = SCHEMAS["Pipeline"]
_COSTS = ("marginal_cost", "marginal_cost_quadratic")
_COLUMNS = ["bus0", "bus1", "length", "diameter", "capacity", "inferred", "merged", "note"]


def graph_of(pipes: pd.DataFrame) -> nx.MultiGraph:
    """The buses and pipes, with each pipe's `length`."""
    return nx.from_pandas_edgelist(pipes, "bus0", "bus1", ["length"], nx.MultiGraph)


def _fitting(n: Network, pipes: pd.DataFrame) -> tuple[laws.Geometry, np.ndarray, Fluid]:
    """The pipes, the fall of Φ that each may take at its capacity, and natural gas or hydrogen.

    All pipes of an island get the same fall per km, chosen so that its longest route uses the
    whole pressure range. So without loops, any flow within the capacities stays possible.
    """
    buses = n.c.buses.static
    pure = "hydrogen" in tables.text(buses.loc[pipes.bus0], "gas")
    fluid = replace(settings.gas_of(n), h2_fraction=float(pure)).fluid()
    graph, gradient = graph_of(pipes), pd.Series(np.nan, pipes.index)
    for island in nx.connected_components(graph):
        limits = buses.loc[sorted(island)]
        high, low = limits.pressure_max.min(), limits.pressure_min.max()
        route = nx.diameter(graph.subgraph(island).copy(), weight="length")
        fall = laws.potential(high, fluid) - laws.potential(low, fluid)
        gradient[pipes.bus0.isin(island)] = fall / route if fall > 0 else np.nan
    length, diameter, friction, roughness = (
        pipes[column].to_numpy(float) for column in ("length", "diameter", "friction", "roughness")
    )
    model = settings.load(n)["friction_model"]
    pipe = laws.Geometry(length * 1000, diameter, friction, roughness / 1000, 0.0, model)
    return pipe, gradient.to_numpy() * length, fluid


def _diameters(
    capacity: np.ndarray, pipe: laws.Geometry, fall: np.ndarray, fluid: Fluid
) -> np.ndarray:
    """The diameter at which each pipe carries its capacity with this fall of Φ, or NaN."""
    narrow, wide = np.full(len(fall), NARROWEST), np.full(len(fall), WIDEST)
    for _ in range(40):
        middle = np.sqrt(narrow * wide)
        enough = laws.friction_loss(capacity, pipe._replace(diameter=middle), fluid) <= fall
        narrow, wide = np.where(enough, narrow, middle), np.where(enough, middle, wide)
    return np.where(np.isnan(fall), np.nan, wide)


def _size(n: Network, table: pd.DataFrame, can_size: bool) -> None:
    """Fill in the `capacity` of a strand of each new pipe, and each missing `diameter`."""
    new, known = table.capacity == 0, table.length > 0
    new &= n.c.links.static.p_nom_extendable[table.index]
    usual = np.nan_to_num(table.capacity[table.capacity > 0].median(), nan=USUAL_STRAND)
    table.loc[new, "capacity"] = usual
    if can_size and ((table.inferred | new) & known).any():
        part = table[known]
        pipe, fall, fluid = _fitting(n, part)
        carried = laws.flow_at_loss(fall, pipe, fluid)
        table.loc[known, "capacity"] = part.capacity.mask(new[known], np.fmin(carried, usual))
        guess = _diameters(np.minimum(part.capacity.to_numpy(float), 1e12), pipe, fall, fluid)
        table.loc[known, "diameter"] = part.diameter.mask(part.inferred, guess)
    table["note"] += np.where(
        new, [f"One new pipe carries {x:.6g} MW. " for x in table.capacity], ""
    )


def _sizes(n: Network, names: pd.Index) -> pd.Series:
    """Each Link's capacity, or if it is extendable that of one strand: a module or what exists."""
    links = n.c.links.static.loc[names]
    stated = pd.Series(tables.numbers(links, "p_nom_strand"), names)
    strand = stated.fillna(links.p_nom_mod.where(links.p_nom_mod > 0, links.p_nom))
    return strand.where(links.p_nom_extendable, links.p_nom).clip(upper=tables.UNLIMITED)


def _flow_range(n: Network, names: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The flows that the Links allow, per unit for those that are extendable."""
    links = n.c.links.static.loc[names]
    capacity = links.p_nom.clip(upper=tables.UNLIMITED).mask(links.p_nom_extendable, 1.0)
    low, high = (tables.dense(n, "Link", end, names) * capacity for end in ("p_min_pu", "p_max_pu"))
    return low, high


def _pairs(n: Network, names: pd.Index) -> dict[str, str]:
    """For the first Link of each one-way pair, the one that runs back."""
    links = n.c.links.static.loc[names]
    links = links[(_flow_range(n, names)[0] >= 0).all()]
    service = ["active", "build_year", "lifetime", "p_nom_extendable"]
    onward, back = (
        dict(zip(links.index, links[[*ends, *service]].itertuples(False, None), strict=True))
        for ends in (("bus0", "bus1"), ("bus1", "bus0"))
    )
    pairs = {k: f"{k}-reversed" for k in onward if back.get(f"{k}-reversed") == onward[k]}
    waiting: dict[tuple, list[str]] = {}
    rest = links.drop([*pairs, *pairs.values()]).loc[lambda rows: ~rows.p_nom_extendable]
    for name in rest.p_nom.sort_values(ascending=False, kind="stable").index:
        if waiting.get(back[name]):
            first, second = sorted([waiting[back[name]].pop(0), name], key=names.get_loc)
            pairs[first] = second
        else:
            waiting.setdefault(onward[name], []).append(name)
    return pairs


def _faults(n: Network, names: pd.Index, paired: list[str]) -> Iterator[str]:
    links = n.c.links.static.loc[names]
    held = [
        tables.dense(n, "Link", c, names) for c in ("p_set", "ramp_limit_up", "ramp_limit_down")
    ]
    curved = [name for frame in n.c.links.piecewise.values() for name, _ in frame.columns]
    for wrong, message in (
        (
            names.isin(paired) & np.any([frame.notna().any() for frame in held], axis=0),
            "a one-way pair with p_set or ramp limits cannot be merged. Remove them.",
        ),
        (
            names.isin(paired) & (links.committable | (links.delay != 0)),
            "a one-way pair cannot be merged if it is committable or has a delay. Remove that.",
        ),
        (names.isin(curved), "a pipe cannot have piecewise attributes. Give constants."),
    ):
        yield from (f"Link {name!r}: {message}" for name in names[np.asarray(wrong, bool)])


def _geometry(n: Network, given: pd.DataFrame, pairs: dict[str, str]) -> pd.DataFrame:
    """What the arguments and the tables say of each pipe; NaN where neither has a value."""
    links, buses = n.c.links.static.loc[given.index], n.c.buses.static

    def column(name: str) -> pd.Series:
        return pd.Series(tables.numbers(links, name), links.index)

    stated = {
        "diameter": column("diameter").fillna(column("diameter_mm") / 1000),
        "length": column("length").replace(0, np.nan).fillna(column("length_original")),
        "friction": column("friction"),
    }
    first = given.index.difference(list(pairs.values()), sort=False)
    second = first.map(lambda name: pairs.get(name, name))
    table = given.loc[first]
    for source in (given, pd.DataFrame(stated)):
        table = table.fillna(source.loc[first]).fillna(source.loc[second].set_axis(first))
    table = table.join(links[["bus0", "bus1"]])
    table["roughness"] = column("roughness").fillna(_PIPELINE.attributes["roughness"].default)
    table["merged"] = [pairs.get(name, "") for name in first]
    start, end = (buses.loc[table[port], ["x", "y"]].to_numpy(float) for port in ("bus0", "bus1"))
    unknown = (table.length.fillna(0) == 0) & given.length[first].isna()
    unknown &= start.any(axis=1) & end.any(axis=1)
    table["length"] = table.length.mask(unknown, haversine_pts(start, end))
    table["note"] = np.where(unknown, "Its length is the distance between its buses. ", "")
    return table


def _limits(n: Network, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The range of each pipe's net flow. A one-way pipe in a loop becomes two-way."""
    low, high = _flow_range(n, table.index)
    paired = table.index[table.merged != ""]
    least, most = (
        f.set_axis(paired, axis=1) for f in _flow_range(n, pd.Index(table.merged[paired]))
    )
    low[paired], high[paired] = low[paired] - most, high[paired] - least
    graph = graph_of(table[n.c.links.static.active[table.index]])
    bridges = {frozenset(edge) for edge in nx.bridges(graph)}
    looped = [frozenset(ends) not in bridges for ends in zip(table.bus0, table.bus1, strict=True)]
    opened = table.index[np.array(looped) & ((low == 0).all() | (high == 0).all())]
    span = high[opened] - low[opened]
    low[opened], high[opened] = -span, span
    table.loc[opened, "note"] += "It was one-way, but in a loop the pressures set the direction. "
    return low, high


def _meter(n: Network, table: pd.DataFrame, size: pd.Series) -> None:
    """Move losses and running costs, which go with the size of the flow, to Processes.

    A third port copies the signed flow to a bus, where one Process takes each direction. The twin
    of an extendable pipe takes the reverse flow itself, so that its capacity keeps its meaning.
    """
    links = n.c.links.static
    back = pd.Index(table.merged.where(table.merged != "", table.index))
    ports = [port for port in tables.ports(links) if port > "bus1"]
    names = table.index.union(back)
    costly = (tables.dense(n, "Link", "efficiency", names) != 1).any()
    for column in _COSTS:
        costly |= (tables.dense(n, "Link", column, names) != 0).any()
    for port in ports:
        costly |= tables.text(links.loc[names], port) != ""
    twinned = (table.merged != "") & links.p_nom_extendable[table.index]
    metered = costly[table.index].to_numpy() | costly[back].to_numpy() | twinned.to_numpy()
    pipes, table_buses = table.index[metered], table[metered]
    if pipes.empty:
        return
    meters = pipes + METER
    processes = (pipes + " forward").union(pipes + " backward")
    taken = [*meters.intersection(n.c.buses.static.index)]
    taken += [*processes.intersection(n.c.processes.static.index)]
    if taken:
        raise ValueError(f"adopt needs the names {format_names(taken)}. Rename yours.")
    place = n.c.buses.static.loc[table_buses.bus0, ["x", "y", "location"]].set_axis(meters)
    n.add("Bus", meters, carrier=companions.METER_CARRIER, **place)
    twinned, copied = twinned[metered].to_numpy(), np.where(twinned[metered], -1.0, 1.0)
    for suffix, source, sign, outlet, used in (
        (" forward", pipes, -copied, table_buses.bus1, twinned | True),
        (" backward", back[metered], copied, table_buses.bus0, ~twinned),
    ):
        if not used.any():
            continue
        new, source, sign = pipes[used] + suffix, source[used], sign[used]
        further = {port: tables.text(links.loc[source], port) for port in ports}
        attrs = {
            "bus0": meters.to_numpy()[used],
            "bus1": outlet.to_numpy()[used],
            "rate0": sign,
            **further,
        }
        n.add(
            "Process",
            new,
            p_nom=size[pipes].to_numpy()[used],
            carrier=companions.METER_CARRIER,
            **attrs,
        )
        moved = {c: c for c in _COSTS} | {
            tables.coefficient("Link", port): tables.coefficient("Process", port)
            for port in ("bus1", *ports)
        }
        for old, column in moved.items():
            frame = tables.dense(n, "Link", old, source).set_axis(new, axis=1).fillna(1.0)
            tables.write_dense(n, "Process", column, frame - (column == "rate1"))
    if len(twins := back[metered][twinned]):
        tables.assign(n, "Link", "bus0", pd.Series(meters[twinned], twins))
        tables.write_dense(
            n, "Link", "efficiency", tables.dense(n, "Link", "efficiency", twins) - 1
        )
    tables.add_port(n, "Link", "bus2")
    for port in ports:
        tables.assign(n, "Link", port, pd.Series("", pipes))
    tables.assign(n, "Link", "bus2", pd.Series(meters, pipes))
    lossless: dict[str, Any] = {"efficiency": 1.0, "efficiency2": copied[None]} | dict.fromkeys(
        _COSTS, 0.0
    )
    for column, value in lossless.items():
        tables.write_dense(
            n,
            "Link",
            column,
            pd.DataFrame(value + np.zeros((len(n.snapshots), len(pipes))), n.snapshots, pipes),
        )


def convert(
    n: Network,
    given: pd.DataFrame,
    keep_limits: bool,
    can_size: bool,
    faults: list[str],
    notes: list[str],
) -> pd.DataFrame:
    """Convert the Links that index `given`, which holds the arguments, and describe the pipes."""
    links = n.c.links.static.loc[given.index]
    idle = (links.p_nom == 0) & ~links.p_nom_extendable
    if idle.any():
        tables.assign(n, "Link", "active", pd.Series(False, links.index[idle]))
        notes.append(
            f"Link {format_names(links.index[idle])} has no capacity, and is now inactive."
        )
    given = given[~idle]
    if not len(given):
        return pd.DataFrame(columns=_COLUMNS).astype({"inferred": bool})
    pairs = _pairs(n, given.index)
    faults += _faults(n, given.index, [*pairs, *pairs.values()])
    table = _geometry(n, given, pairs)
    low, high = _limits(n, table)
    extendable = links.p_nom_extendable[table.index]
    table["capacity"] = _sizes(n, table.index).where(extendable, np.maximum(-low.min(), high.max()))
    table["inferred"] = table.diameter.isna()
    _size(n, table, can_size)
    table.loc[table.inferred & (table.diameter == WIDEST), "note"] += (
        "No wider guess is made, so it may carry less. "
    )
    faults += [
        f"Link {name!r}: the pressure limits of its island leave no range from which to guess a "
        "diameter. Widen them, or give diameter."
        for name in table.index[table.diameter.isna() & (table.length > 0) & can_size]
    ]
    # A diameter that could not be guessed is reported above. 1 m avoids a second fault for it.
    known = table.assign(diameter=table.diameter.fillna(1.0))
    edit.mark(n, _PIPELINE, table.index, known[["length", "diameter", "friction", "roughness"]])

    tables.assign(n, "Link", "p_nom_strand", table.capacity[extendable])
    size = table.capacity.replace(0, 1.0).where(keep_limits & ~extendable, tables.UNLIMITED)
    unit = size.mask(extendable, 1.0)
    low, high = (low / unit, high / unit) if keep_limits else (0 * low - 1, 0 * high + 1)
    _meter(n, table, size)
    tables.write_dense(n, "Link", "p_min_pu", low)
    tables.write_dense(n, "Link", "p_max_pu", high)
    tables.assign(n, "Link", "p_nom", size.where(size < tables.UNLIMITED)[~extendable])
    n.remove("Link", list(table.merged[(table.merged != "") & ~extendable]))
    faults += row_checks.row_faults(n, _PIPELINE, table.index)
    return table.assign(note=table.note.str.strip())[_COLUMNS]
