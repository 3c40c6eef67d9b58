"""Pipes: the pipe law, line pack and the velocity limit."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.base import Branch, Fault, Hydraulics, Result, suggest_capacity
from pypsa_hcng.kinds.law import Elements, Law, LawTerm, Residuals, Scales, State
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array, magnitude
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.gas import Fluid, Gas
from pypsa_hcng.physics.laws import Geometry, take


def _geometry(read: Callable[[str], np.ndarray], rise: Array, gas: Gas, strands: Array) -> Geometry:
    length, roughness = read("length") * 1000, read("roughness") / 1000
    return Geometry(
        length, read("diameter"), read("friction"), roughness, rise, gas.friction_model, strands
    )


def geometry_of(pipes: Rows) -> Geometry:
    """The pipes in SI units, as (step, pipe) arrays."""
    start, end = pipes.at_ends(pipes.view.buses["elevation"])
    strands = np.where(pipes.active, pipes.strands, 1.0)  # the laws are singular without any
    return _geometry(pipes.__getitem__, end - start, pipes.view.gas, strands)


def _inlet(fluid: Fluid, pipe: Geometry, p0: Array) -> Array:
    return laws.potential(p0, fluid) - laws.head(p0, pipe.rise, fluid)


def _outlet(fluid: Fluid, pipe: Geometry, p1: Array) -> Array:
    return -(laws.potential(p1, fluid) + laws.head(p1, pipe.rise, fluid))


def _friction(fluid: Fluid, pipe: Geometry, flow: Array) -> Array:
    return -laws.friction_loss(flow, pipe, fluid)


#: (9) or (17): Φ falls by what lifts the gas and by what friction takes.
PIPE_LAW = Law(
    "pipe law",
    (
        LawTerm(_inlet, ("p0",)),
        LawTerm(_outlet, ("p1",)),
        LawTerm(_friction, ("flow",), flat_at_zero=True),
    ),
    geometry_of,
    slope=lambda fluid, s: laws.p_over_z(s.p0, fluid) + laws.p_over_z(s.p1, fluid),
    sizes=lambda law, each, scales: (scales.drop[each.ends[0]], scales.flow[each.at]),
    per_strand=True,
)
#: (13) or (15): a pipe holds the gas that fills it at its mean pressure.
LINEPACK = Law(
    "line pack",
    (
        LawTerm(
            lambda fluid, pipe, p0, p1: laws.linepack(p0, p1, pipe, fluid),
            ("p0", "p1"),
            extensive=True,
        ),
    ),
    geometry_of,
    gives="content",
    unit="MWh",
    tolerance=lambda s: tolerances.balance(s.demand, s.content / s.hours) * s.hours,
)


class _Bore(NamedTuple):
    volume_flow: Array  # m³/s at the highest velocity


def _bore(pipes: Rows) -> _Bore:
    pipe = geometry_of(pipes)
    return _Bore(pipes["velocity_max"] * pipe.strands * pipe.area)


def _room(fluid: Fluid, bore: _Bore, p: Array) -> Array:
    return -bore.volume_flow * laws.density(p, fluid) * fluid.lhv


def _velocity_limit(end: int) -> Law:
    def sizes(law: Law, each: Elements, scales: Scales) -> tuple[Array, None]:
        level = scales.level[each.ends[end]]
        return -_room(each.fluid, law.geometry_at(each), level) / 10, None

    return Law(
        "velocity limit",
        (
            LawTerm(lambda fluid, bore, flow: magnitude(flow), ("flow",)),
            LawTerm(_room, (f"p{end}",), extensive=True),
        ),
        _bore,
        applies=lambda pipes: ~np.isnan(pipes["velocity_max"]),
        equality=False,
        unit="MW",
        tolerance=lambda s: tolerances.flow(s.flow),
        sizes=sizes,
        remedy="Leave its velocity_max unset",
    )


#: The mean flow stays below `velocity_max` at the density of either end.
VELOCITY_LIMITS = _velocity_limit(0), _velocity_limit(1)


def flow_between(p0: Array, p1: Array, pipe: Geometry, fluid: Fluid) -> Array:
    """The flow that the pipe law gives between two pressures."""
    return laws.flow_at_loss(_inlet(fluid, pipe, p0) + _outlet(fluid, pipe, p1), pipe, fluid)


def content_at(
    pipes: Rows, pressure: np.ndarray, steps: Any = slice(None), fluid: Fluid | None = None
) -> np.ndarray:
    """Each pipe's line pack at the (step, gas bus) pressures of some steps.

    `fluid` is each pipe's own gas in those steps, if the blend is tracked.
    """
    pipe, state = take(geometry_of(pipes), steps), State(*pipes.at_ends(pressure))
    return LINEPACK.total(fluid or take(pipes.fluid, steps), pipe, state) * pipes.active[steps]


def idle_content(pipes: Rows) -> np.ndarray:
    """What a pipe is taken to hold if nothing else tells: gas at its buses' lowest pressures."""
    steps = pipes.view.steps
    return content_at(pipes, pipes.view.pressure_bounds[0])[steps.first][steps.run]


def handed_on(pipes: Rows) -> np.ndarray:
    """The (run, pipe) line pack of pipes that were out of service just before the first step.

    It comes from the results, as the pressures at their ends do not tell it. It is NaN for others.
    """
    view, steps = pipes.view, pipes.view.steps
    kept, position = np.full((steps.first.sum(), len(pipes)), np.nan), steps.positions[0]
    if position and len(pipes):
        earlier = GasNetworkView(view.n, view.n.snapshots[[position - 1]], view.by_period)
        out = earlier.pipes.active & ~earlier.pipes.in_service
        out &= earlier.steps.period == steps.period[0]
        kept[:: len(kept) // steps.repeats] = np.where(out, earlier.pipes["linepack"], np.nan)
    return kept


def start_content(
    pipes: Rows, pressure: np.ndarray, runs: Any = slice(None), fluid: Fluid | None = None
) -> np.ndarray:
    """Each pipe's line pack before some runs, at given (run, gas bus) pressures."""
    kept, first = handed_on(pipes)[runs], np.flatnonzero(pipes.view.steps.first)[runs]
    return np.where(np.isnan(kept), content_at(pipes, pressure, first, fluid), kept)


def last_in_service(in_service: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """By (step, pipe), the last step in service, or else the one at which the way back ends.

    `previous` has the step before each one, or -1.
    """
    own = np.arange(len(previous))[:, None]
    origin = np.where(in_service | (previous[:, None] < 0), own, previous[:, None])
    for _ in range(0 if in_service.all() else len(previous).bit_length()):
        origin = np.take_along_axis(origin, origin, axis=0)
    return origin


def through_outages(
    content: np.ndarray, before: np.ndarray, in_service: np.ndarray, origin: np.ndarray
) -> np.ndarray:
    """While a pipe is out, it keeps the content of its `origin`, or what it had `before`."""
    return np.take_along_axis(np.where(in_service, content, before), origin, axis=0)


def _throughput(view: GasNetworkView, flow: np.ndarray) -> float:
    loads, links = view.rows("Load"), view.rows("Link")
    demand = np.abs(loads["p_set"])[:, loads.bus("bus") >= 0].sum(axis=1).max()
    burners = (links.bus("bus0") >= 0) & (links.bus("bus1") < 0) & (links["p_nom"][0] < 1e6)
    demand += links["p_nom"][0, burners].sum()
    if flow.size:
        return float(min(demand, 10 * flow.max()) or np.median(flow))
    return float(demand or 100.0)


def typical_sizes(view: GasNetworkView) -> Scales:
    """Start each stretch of connected pipes at one pressure, 70 % up the range they share."""
    low, high = view.pressure_bounds
    zone = view.groups("Pipeline", "Resistor")

    def over_zone(values: np.ndarray, reduce: np.ufunc) -> np.ndarray:
        order = np.argsort(zone, kind="stable")
        starts = np.flatnonzero(np.r_[True, np.diff(zone[order]) > 0])
        return reduce.reduceat(values[:, order], starts, axis=1)[:, zone]

    ceiling = over_zone(high, np.minimum)
    floor = np.minimum(over_zone(low, np.maximum), ceiling)
    level = np.clip(floor + 0.7 * (ceiling - floor), low, high)
    drop = np.maximum(level - over_zone(low, np.minimum), 1e-2 * level) / 15
    ends = view.pipes.bus("bus0"), view.pipes.bus("bus1")
    loss = sum(laws.p_over_z(level[:, end], view.pipes.fluid) * drop[:, end] for end in ends)
    flow = laws.flow_at_loss(loss, geometry_of(view.pipes), view.pipes.fluid)
    return Scales(level, drop, flow, _throughput(view, flow))


def _by_table_row(rows: Rows) -> Fluid:
    return take(rows.fluid, (0, np.arange(len(rows.index)) % len(rows)))


def _within_limits(rows: Rows) -> tuple[Geometry, np.ndarray, np.ndarray]:
    """By table row: one pipe, its (lowest or highest, end) pressures, and its greatest flow."""
    view, table = rows.view, rows.view.n.c.buses.static
    columns = *settings.pressure_envelope(view.n), tables.numbers(table, "elevation", 0)
    buses = pd.DataFrame(np.transpose(columns), tables.row_names(table)).groupby(level=0)
    buses = buses.agg({0: "min", 1: "max", 2: "first"})
    (low0, high0, z0), (low1, high1, z1) = (
        buses.reindex(rows.column(end)).to_numpy().T for end in ("bus0", "bus1")
    )
    pipe, fluid = _geometry(rows.column, z1 - z0, view.gas, 1.0), _by_table_row(rows)
    forward, backward = flow_between(np.array([high0, low0]), np.array([low1, high1]), pipe, fluid)
    most = np.maximum(np.maximum(forward, -backward), 0)
    return pipe, np.array([[low0, low1], [high0, high1]]), most


def _derive_strand(rows: Rows, capacity: np.ndarray, where: Array) -> None:
    """The capacity of one pipe of an extendable row. It stays once that capacity is fixed."""
    size, module, last = (rows.native(x) for x in ("p_nom", "p_nom_mod", "p_nom_strand"))
    size = np.where((size > 0) & (size == rows.native("p_nom_opt")) & ~np.isnan(last), last, size)
    strand = np.where(module > 0, module, np.where(size > 0, size, np.maximum(capacity, 1e-9)))
    if (
        where := where & (rows.native("p_nom_extendable") > 0) & rows.is_derived("p_nom_strand")
    ).any():
        for column in ("p_nom_strand", tables.LAST_DERIVED + "p_nom_strand"):
            rows.write(column, strand, where)


class Pipeline(Branch):
    two_way = True
    managed = {"efficiency": "a Compressor's fuel_share"}
    companion = companions.LINEPACK
    laws = (PIPE_LAW, LINEPACK, *VELOCITY_LIMITS)
    results = (
        Result("p0", "flow", "MW", "mean flow from bus0 to bus1"),
        Result("inflow", "inflow", "MW", "flow into the pipe at bus0"),
        Result("outflow", "outflow", "MW", "flow out of the pipe at bus1"),
        Result("linepack", "linepack", "MW h", "line pack"),
        Result("velocity", "velocity", "m s-1", "velocity of the mean flow at the faster end"),
        Result("h2_fraction", "pipe_h2_fraction", "1", "hydrogen by volume"),
    )

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        for flag in ("committable", "maintainable"):
            yield (
                rows.native(flag, 0) > 0,
                f"{flag} cannot work on a pipe. Give its outages in in_service, or add a Valve.",
            )
        too_rough = rows.column("roughness") > 200 * rows.column("diameter")
        yield (
            np.isnan(rows.column("friction")) & too_rough,
            "roughness exceeds a fifth of the diameter. Give roughness in mm and diameter in m.",
        )

    def detach(self, n: Network, names: pd.Index) -> None:
        """Remove the rows that charge the losses of adopted pipes."""
        links, buses, processes = n.c.links.static, n.c.buses.static, n.c.processes.static
        ports = tables.text(links, "bus2")[tables.row_names(links).isin(names)]
        meters = tables.row_names(buses)[buses.carrier == companions.METER_CARRIER].intersection(
            ports
        )
        if len(meters):
            n.remove("Process", tables.row_names(processes)[processes.bus0.isin(meters)].unique())
            n.remove("Link", tables.row_names(links)[links.bus0.isin(meters)].unique())
            n.remove("Bus", meters)

    def add_companions(self, rows: Rows) -> None:
        n, suffix = rows.view.n, companions.LINEPACK.suffix
        buses = tables.row_names(n.c.buses.static).unique()
        buses = buses[buses.astype(object).isin(np.r_[rows.text("bus0"), rows.text("bus1")])]
        companions.reconcile(n, companions.LINEPACK, buses, bus=buses)
        stores = n.c.stores.static  # a renamed bus takes its Store along
        owners = np.array(
            [x.removesuffix(suffix) for x in tables.row_names(stores).tolist()], object
        )
        tables.write(n, "Store", tables.is_kind(stores, companions.LINEPACK.kind), "bus", owners)

    def derive(self, rows: Rows, tracked: bool) -> None:
        """Size the Links and the line pack Stores from the pressure limits."""
        view, (pipe, ranges, capacity) = rows.view, _within_limits(rows)
        suggest_capacity(
            rows, np.where(np.isnan(strand := rows.native("p_nom_strand")), capacity, strand)
        )
        _derive_strand(rows, capacity, np.isnan(strand))
        strands = np.nan_to_num(rows.native("p_nom") / rows.native("p_nom_strand"), nan=1.0)
        pipe, fluid = pipe._replace(strands=strands), _by_table_row(rows)
        ends = rows.column("bus0"), rows.column("bus1")
        mask = tables.is_kind(view.n.c.stores.static, companions.LINEPACK.kind)
        stores, share = Rows(view, "Store", mask), rows.native("active") / 2
        share /= max(len(view.n.scenarios), 1)
        held = [LINEPACK.total(fluid, pipe, State(*pressures)) * share for pressures in ranges]
        at_buses = pd.DataFrame(np.tile(held, 2).T, np.concatenate(ends)).groupby(level=0).sum()
        least, most = at_buses.reindex(tables.text(stores.table, "bus")[stores.places]).to_numpy().T
        stores.write("e_nom", most)
        stores.write("e_min_pu", least / np.maximum(most, 1e-300))
        stores.write("e_cyclic", not view.by_period)
        for column, value in (("active", True), ("build_year", 0), ("lifetime", np.inf)):
            stores.write(column, value)
        stores.write("e_cyclic_per_period", view.by_period)

    def before_dispatch(self, rows: Rows) -> None:
        if rows.native("p_nom_extendable").any():
            _derive_strand(rows, _within_limits(rows)[2], True)

    def state(self, rows: Rows, demand: float) -> State:
        return super().state(rows, demand)._replace(content=rows.result("linepack"))

    def leeway(self, rows: Rows, state: State, fluid: Fluid) -> State:
        """In a sliver of a pipe, a flow within the tolerance of the balances makes a large drop."""
        if (slight := rows.strands < 1).any():
            lawful = flow_between(state.p0, state.p1, geometry_of(rows), fluid)
            allowed = tolerances.balance(state.demand) * slight
            return state._replace(flow=np.clip(lawful, state.flow - allowed, state.flow + allowed))
        return state

    def write_results(self, rows: Rows, found: Hydraulics) -> None:
        flow, (stores, bus) = rows.result("p0"), companions.of(rows.view.buses, companions.LINEPACK)
        rows.write_result("linepack", found.content)
        rows.write_result("inflow", flow + found.packing / 2)
        rows.write_result("outflow", flow - found.packing / 2)
        lower, fluid = np.minimum(*rows.at_ends(found.pressure)), found.fluid or rows.fluid
        per_velocity = laws.flow_at_velocity(lower, 1.0, geometry_of(rows), fluid)
        rows.write_result("velocity", np.abs(flow) / per_velocity)
        stores.write_result("e", rows.view.at_both_ends(found.content)[:, bus])

    def residuals(self, rows: Rows, options: Options, demand: float) -> Iterator[Residuals]:
        """Inflow and outflow against the mean flow, and against the change of line pack."""
        yield from super().residuals(rows, options, demand)
        view, steps, storage = rows.view, rows.view.steps, options.storage(rows.view)
        inflow, outflow, content = (rows.result(x) for x in ("inflow", "outflow", "linepack"))
        allowed = tolerances.balance(demand, content / steps.hours)
        yield Residuals(
            "mean flow", "MW", rows, (inflow + outflow) / 2 - rows.result("p0"), allowed
        )
        packing = (storage != "steady") * (content - content[steps.previous]) / steps.hours
        error = inflow - outflow - packing
        if storage != "steady" and not options.restore:
            error[steps.first] = 0.0
        elif storage in ("free", "given"):
            # The start is not reported, but each island must end with what it began with.
            island = view.islands[rows.bus("bus0")]
            error[steps.first] = view.at_buses(error[steps.first], island)[:, island]
            allowed = allowed + 10 * allowed.max() * steps.first[:, None]
        yield Residuals("pipe balance", "MW", rows, error, allowed)
