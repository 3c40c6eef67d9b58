"""Residuals of the exact equations, recomputed from the network's results alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_hcng.kinds import CONTROLS, KINDS, companions, present
from pypsa_hcng.kinds.base import Branch, Control
from pypsa_hcng.kinds.law import Residuals, State
from pypsa_hcng.kinds.modes import Modes
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import mixing, tolerances
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.physics.quality import LIMITS, MEASURES
from pypsa_hcng.results.write import read_fractions, read_shares, result_streams
from pypsa_hcng.transport.burners import local_ports
from pypsa_hcng.transport.nodes import Nodes, restores_hydrogen

#: The share of a node's intake that may go unaccounted for.
_UNACCOUNTED = 1e-6


def _mixing(
    nodes: Nodes, options: Options, shares: np.ndarray, demand: float
) -> Iterator[Residuals]:
    """Plain upwind mixing. The tolerance takes in what the solver's rounded corner moves."""
    view, cells = nodes.view, nodes.cells
    if not options.restore and options.initial_h2_fraction is None:
        options = replace(options, initial_h2_fraction=True)
    streams = result_streams(nodes, options)
    unknown = np.isnan(streams.source).any(axis=0) & (options.initial_h2_fraction is True)
    equations = streams.at(streams.amount, 0.0)
    flat, size = shares.reshape(len(shares), -1), shares[H2].size
    error = equations.residual(flat)
    # Of a start that is not reported we only know that its share lies between 0 and 1.
    held = np.bincount(streams.receiver[unknown], equations.weight[unknown], size)
    if unknown.any():
        half = equations._replace(source=np.where(unknown, 0.5, streams.source))
        error = np.maximum(np.abs(half.residual(flat)) - held / 2, 0)
    corners = np.bincount(streams.receiver, streams.two_way, size) + 1
    allowed = _UNACCOUNTED * equations.intake(size)
    allowed += corners * max(nodes.width, mixing.STAGNANT * demand)
    error, allowed = (
        np.abs(error).reshape(shares.shape).max(axis=0),
        allowed.reshape(shares.shape[1:]),
    )
    for name, rows, which in (
        ("hydrogen balance", view.buses, nodes.of_buses),
        ("hydrogen in stores", nodes.stores, nodes.of_stores),
        ("hydrogen in storage units", nodes.units, nodes.of_units),
    ):
        if len(rows):
            yield Residuals(name, "MW", rows, error[:, which], allowed[:, which])
    if len(cells):
        worst, least = (
            reduce.reduceat(part[:, nodes.of_cells], cells.first, axis=1)
            for reduce, part in ((np.maximum, error), (np.minimum, allowed))
        )
        yield Residuals("hydrogen transport", "MW", view.pipes, worst, least)
        mean = nodes.blends.h2_fraction(nodes.blends.fractions(nodes.pipe_shares(shares)))
        yield Residuals(
            "pipe blend", "by volume", view.pipes, view.pipes["h2_fraction"] - mean, 1e-6
        )


def _hydrogen_total(nodes: Nodes, shares: np.ndarray, demand: float) -> Residuals:
    """What each island gains from a free start, which has the blend of the end."""
    view, pipes, steps = nodes.view, nodes.view.pipes, nodes.view.steps
    content = pipes.result("linepack")
    start = content - (pipes.result("inflow") - pipes.result("outflow")) * steps.hours
    usual = view.blends.of_hydrogen(np.full((1, 1), view.gas.h2_energy_share))
    own = nodes.pipe_shares(shares)[:, steps.last]
    gained = mixing.gained(usual, own, start[steps.first], content[steps.last])
    island, error = view.islands[pipes.bus("bus0")], np.zeros(content.shape)
    error[steps.last] = np.abs([view.at_buses(each, island) for each in gained]).max(axis=0)[
        :, island
    ]
    return Residuals(
        "hydrogen total", "MWh", pipes, error, 10 * tolerances.balance(demand) * steps.hours
    )


def _ports(nodes: Nodes, shares: np.ndarray) -> Iterator[Residuals]:
    """Power, heat and CO₂ from burning the local blend."""
    for port in local_ports(nodes.view):
        rows, where = port.rows, np.nonzero(port.used)
        if rows.component == "Link" and port.port == "0":
            continue
        fuel, error = (
            rows.result("p0" if rows.component == "Link" else "p"),
            np.zeros(port.used.shape),
        )
        rate = port.rate(shares[:, where[0], port.bus[where]], where)
        error[where] = rows.result(f"p{port.port}")[where] + rate * fuel[where]
        name = f"output at bus{port.port} of a burning {rows.component}"
        yield Residuals(name, "MW", rows, error, tolerances.flow(fuel / 10) + nodes.width)


def blend_residuals(
    nodes: Nodes, options: Options, shares: np.ndarray, demand: float
) -> Iterator[Residuals]:
    """Mixing at every node, and each bus's limits and reported quality."""
    yield from _mixing(nodes, options, shares, demand)
    yield from _ports(nodes, shares)
    if len(nodes.cells) and restores_hydrogen(options, nodes.view):
        yield _hydrogen_total(nodes, shares, demand)
    buses = nodes.view.buses
    local = nodes.blends.quality(read_fractions(buses))
    for name, (measure, _) in LIMITS.items():
        if not np.isnan(buses[name]).all():
            title, unit, allowed = MEASURES[measure]
            excess = np.fmax(local.excess(name, buses[name]), 0)
            yield Residuals(f"{title} limit", unit, buses, excess, allowed, is_limit=True)
    yield Residuals("Wobbe index", "MJ/m³", buses, buses["wobbe_index"] - local.wobbe, 1e-4)
    yield Residuals(
        "CO₂ intensity", "t/MWh", buses, buses["co2_intensity"] - local.co2_intensity, 1e-6
    )


@dataclass(frozen=True)
class Check:
    """The worst residual of each equation. True if all are within tolerance.

    `check["pipe law"]` is one residual. `table` has the columns `residual` (the largest), `unit`,
    `ok`, and for the row furthest out of tolerance `tolerances` (its residual over its tolerance),
    `name` and `when`.
    """

    table: pd.DataFrame

    @property
    def ok(self) -> bool:
        return bool(self.table["ok"].all())

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, equation: str) -> float:
        return float(self.table["residual"][equation])

    def __repr__(self) -> str:
        return f"check {'passed' if self.ok else 'FAILED'}\n{self.table.to_string()}"

    def failures(self) -> list[str]:
        """A sentence for each equation that is not met."""
        return [
            f"the {equation} is off by up to {row.residual:.3g} {row.unit} (worst at "
            f"{row['name']!r}, {row.when})"
            for equation, row in self.table[~self.table["ok"]].iterrows()
        ]


def injections(view: GasNetworkView) -> tuple[np.ndarray, np.ndarray]:
    """By (step, gas bus): what everything but the pipes puts in, and what leaves the network."""
    parts: list[tuple[np.ndarray, np.ndarray, Array]] = []
    for component in ("Generator", "Store", "StorageUnit", "Load"):
        rows = view.rows(component)
        if len(rows):
            power = rows["p_set"] if component == "Load" else rows.result("p")
            counted = rows.active & (rows.text(KIND) != companions.LINEPACK.kind)
            parts.append((rows["sign"] * power * counted, rows.bus("bus"), True))
    for component in ("Link", "Process"):
        rows = view.rows(component)
        kinds = rows.text(KIND)
        for port in view.n.c[component].ports if len(rows) else ():
            power = -rows.result(f"p{port}") * (kinds != "Pipeline") * rows.active
            parts.append((power, rows.bus(f"bus{port}"), ~np.isin(kinds, list(CONTROLS))))
    total, leaving = np.zeros((2, view.steps.size, len(view.buses)))
    for power, buses, outside in parts:
        total += view.at_buses(power, buses)
        leaving += view.at_buses(np.maximum(-power, 0) * outside, buses)
    return total, np.nan_to_num(leaving)


def _law_residuals(kind: Branch, rows: Rows, state: State, fluid: Fluid) -> Iterator[Residuals]:
    for law in kind.laws:
        if np.any(applies := law.applies(rows) & rows.in_service):
            error = law.residual(fluid, law.geometry(rows), state)
            error = np.where(applies, error if law.equality else np.maximum(error, 0), 0.0)
            yield Residuals(law.name, law.unit, rows, error, law.tolerance(state), not law.equality)


def _mode_residuals(modes: Modes, state: State) -> Iterator[Residuals]:
    """The errors in the allowed mode that fits best."""
    bar, mw, miss = modes.misses(state)
    nearest, rows = miss.argmin(axis=2)[..., None], modes.rows
    for part, unit, what, allowed in (
        (bar, "bar", "pressure", tolerances.pressure(state.p0, state.p1)),
        (mw, "MW", "flow", tolerances.balance(state.demand)),
    ):
        error = np.take_along_axis(part, nearest, 2)[..., 0] * modes.allowed.any(axis=2)
        yield Residuals(f"{rows.title.lower()} {what}", unit, rows, error, allowed, is_limit=True)


def _residuals(view: GasNetworkView, options: Options) -> Iterator[Residuals]:
    buses, pipes, demand, nodes = view.buses, view.pipes, 0.0, None
    if len(buses):
        balance, leaving = injections(view)
        demand = float(leaving.sum(axis=1).max())
        demand = max(demand, float(np.nan_to_num(np.abs(pipes.result("p0"))).max(initial=0)))
        balance -= view.at_buses(pipes.result("inflow"), pipes.bus("bus0"))
        balance += view.at_buses(pipes.result("outflow"), pipes.bus("bus1"))
        turnover = view.at_both_ends(pipes.result("linepack")) / view.steps.hours
        yield Residuals("gas balance", "MW", buses, balance, tolerances.balance(demand, turnover))
        if options.blending == "tracked":
            shares = read_shares(nodes := Nodes(view))
            yield from blend_residuals(nodes, options, shares, demand)
    for kind, rows in present(view, KINDS):
        if isinstance(kind, Branch):
            state = kind.state(rows, demand)
            fluid = rows.fluid if nodes is None else nodes.fluid(rows, shares, state.flow)
            yield from _law_residuals(kind, rows, kind.leeway(rows, state, fluid), fluid)
        if isinstance(kind, Control):
            yield from _mode_residuals(kind.modes(rows), state)
        yield from kind.residuals(rows, options, demand)


@np.errstate(all="ignore")
def check_with_limits(view: GasNetworkView, options: Options) -> tuple[Check, list[str]]:
    """The check, and the names of those of its lines that are limits rather than equations."""
    table: dict[str, tuple] = {}
    limits = []
    for name, unit, rows, error, allowed, is_limit in _residuals(view, options):
        size = np.where(rows.active, np.nan_to_num(np.abs(error), nan=np.inf, posinf=np.inf), 0.0)
        share = np.where(size == 0, 0.0, np.nan_to_num(size / allowed, nan=np.inf, posinf=np.inf))
        step, row = np.unravel_index(share.argmax(), share.shape)
        worst = share[step, row]
        if name not in table or worst > table[name][3]:  # a law may be stated for each end
            table[name] = (
                size.max(),
                unit,
                worst <= 1,
                worst,
                rows.names[row],
                view.steps.label(step),
            )
        limits += [name] * is_limit
    columns = ["residual", "unit", "ok", "tolerances", "name", "when"]
    frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
    return Check(frame.rename_axis("equation").astype({"ok": bool})), limits


def check(view: GasNetworkView, options: Options) -> Check:
    """Check the network's results. A missing result fails."""
    return check_with_limits(view, options)[0]
