"""Residuals of the exact equations, recomputed from the network's results alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pypsa_hcng.kinds import companions, modes
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.results.blend import read_shares
from pypsa_hcng.results.check_blend import Residuals, blend_residuals
from pypsa_hcng.results.write import pipe_content
from pypsa_hcng.transport.nodes import Nodes


@dataclass(frozen=True)
class Check:
    """The worst residual of each equation. True if all are within tolerance.

    `check["pipe law"]` is one residual. `table` has the columns `residual` (the largest), `unit`,
    `ok`, and for the row furthest out of tolerance `tolerances` (its residual in tolerances),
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


def _pipes(
    view: GasNetworkView, options: Options, pressure: np.ndarray, demand: float, fluid: Fluid
) -> Iterator[Residuals]:
    pipes = view.pipes
    p0, p1 = (pressure[:, pipes.bus(end)] for end in ("bus0", "bus1"))
    flow = pipes.result("p0")
    error = laws.pipe_residual(p0, p1, flow, view.geometry, fluid)
    yield "pipe law", "bar", pipes, error, tolerances.pressure(p0, p1)
    if not np.isnan(pipes["velocity_max"]).all():
        most = laws.flow_at_velocity(
            np.minimum(p0, p1), pipes["velocity_max"], view.geometry, fluid
        )
        yield "velocity limit", "MW", pipes, np.fmax(np.abs(flow) - most, 0), tolerances.flow(flow)
    yield from linepack_residuals(view, options, pipe_content(view, pressure, fluid=fluid), demand)


def linepack_residuals(
    view: GasNetworkView, options: Options, content: np.ndarray, demand: float
) -> Iterator[Residuals]:
    """Reported line pack, inflow and outflow against the content that the pressures give."""
    pipes, steps, storage = view.pipes, view.steps, options.storage(view)
    inflow, outflow = pipes.result("inflow"), pipes.result("outflow")
    allowed = tolerances.balance(demand, content / steps.hours)
    yield "line pack", "MWh", pipes, pipes.result("linepack") - content, allowed * steps.hours
    yield "mean flow", "MW", pipes, (inflow + outflow) / 2 - pipes.result("p0"), allowed
    packing = (
        (0.0 if storage == "steady" else 1.0) * (content - content[steps.previous]) / steps.hours
    )
    error = inflow - outflow - packing
    if storage != "steady" and not options.restore:
        error[steps.first] = 0.0
    elif storage in ("free", "given"):
        # The start is not reported, but each island must end with what it began with.
        island = view.islands[pipes.bus("bus0")]
        lost = np.zeros((steps.first.sum(), len(view.buses)))
        np.add.at(lost.T, island, error[steps.first].T)
        error[steps.first] = lost[:, island]
        allowed = allowed + 10 * allowed.max() * steps.first[:, None]
    yield "pipe balance", "MW", pipes, error, allowed


def _injections(view: GasNetworkView) -> tuple[np.ndarray, float]:
    """What everything but the pipes puts into each gas bus, and the peak of what leaves."""
    parts: list[tuple[np.ndarray, np.ndarray, Array]] = []
    for component in ("Generator", "Store", "StorageUnit", "Load"):
        rows = view.rows(component)
        if len(rows):
            power = rows["p_set"] if component == "Load" else rows.result("p")
            counted = rows.active & (rows.text("hcng_kind") != companions.LINEPACK.kind)
            parts.append((rows["sign"] * power * counted, rows.bus("bus"), True))
    for component in ("Link", "Process"):
        rows = view.rows(component)
        kinds = rows.text("hcng_kind")
        for port in view.n.c[component].ports if len(rows) else ():
            power = -rows.result(f"p{port}") * (kinds != "Pipeline") * rows.active
            parts.append((power, rows.bus(f"bus{port}"), ~np.isin(kinds, modes.KINDS)))
    total, leaving = np.zeros((2, view.steps.size, len(view.buses)))
    for power, buses, outside in parts:
        total += view.at_buses(power, buses)
        leaving += view.at_buses(np.maximum(-power, 0) * outside, buses)
    return total, float(np.nan_to_num(leaving).sum(axis=1).max())


def _drive_input(view: GasNetworkView, rows: Rows) -> np.ndarray:
    drives = view.rows("Link", modes.drive_names(rows))
    power = np.zeros((view.steps.size, len(rows)))
    power[:, modes.drive_names(rows).get_indexer(drives.names)] = drives.result("p0")
    return power


def _mode_residuals(
    view: GasNetworkView, kind: str, pressure: np.ndarray, demand: float
) -> Iterator[Residuals]:
    table = modes.modes_of(view, kind)
    rows = table.rows
    p0, p1 = (pressure[:, rows.bus(end)] for end in ("bus0", "bus1"))
    point = np.stack([rows.result("p0"), p0, p1, _drive_input(view, rows), np.ones_like(p0)], -1)
    excess = np.maximum(np.einsum("srmlc,src->srml", table.limits, point), 0)
    in_bar = np.isin(np.arange(6), [modes.OUTLET_LOW, modes.OUTLET_HIGH])
    bar, mw = excess[..., in_bar].max(axis=3), excess[..., ~in_bar].max(axis=3)
    bar_allowed, mw_allowed = tolerances.pressure(p0, p1), tolerances.balance(demand)
    miss = np.maximum(bar / bar_allowed[..., None], mw / mw_allowed)
    nearest = np.where(table.allowed, miss, np.inf).argmin(axis=2)[..., None]
    for part, unit, what, allowed in (
        (bar, "bar", "pressure", bar_allowed),
        (mw, "MW", "flow", mw_allowed),
    ):
        error = np.take_along_axis(part, nearest, 2)[..., 0] * table.allowed.any(axis=2)
        yield f"{kind.lower()} {what}", unit, rows, error, allowed


def _work_and_drag(
    view: GasNetworkView, pressure: np.ndarray, passing: Callable[[Rows], Fluid]
) -> Iterator[Residuals]:
    rows = view.kind("Compressor")
    if (driven := rows.text("drive") != "").any():
        p0, p1 = (pressure[:, rows.bus(end)] for end in ("bus0", "bus1"))
        flow, power = rows.result("p0"), _drive_input(view, rows)
        needed = laws.compressor_work(p0, p1, flow, passing(rows)) / modes.drive_efficiency(rows)
        allowed = tolerances.flow(power + 1e-3 * np.abs(flow))
        yield "compressor work", "MW", rows, (needed - power) * driven, allowed
    rows = view.kind("Resistor")
    if (drags := ~np.isnan(rows["drag_factor"])).any():
        p0, p1 = (pressure[:, rows.bus(end)] for end in ("bus0", "bus1"))
        shape = rows["drag_factor"], rows["diameter"]
        error = laws.resistor_residual(p0, p1, rows.result("p0"), *shape, passing(rows))
        yield "resistor law", "bar", rows, np.where(drags, error, 0), tolerances.pressure(p0, p1)


def _passing(nodes: Nodes, shares: np.ndarray, rows: Rows) -> Fluid:
    """The gas that flows through compressors or resistors: that of the bus upstream."""
    ends = (shares[:, rows.bus(end)] for end in ("bus1", "bus0"))
    return nodes.blends(np.where(rows.result("p0") < 0, *ends))


def _zones(view: GasNetworkView) -> Iterator[Residuals]:
    zones = view.kind("MixingZone")
    cap = zones["h2_max"]
    share = view.gas.energy_share(np.where(np.isnan(cap), view.gas.h2_fraction, cap))
    blend = -zones.result("p1")
    error = np.maximum(
        np.abs(zones.result("p2") - share * blend), np.abs(zones.result("p0") - (1 - share) * blend)
    )
    yield "blend", "MW", zones, error, tolerances.flow(blend / 100)


def _residuals(view: GasNetworkView, options: Options) -> Iterator[Residuals]:
    buses, pipes = view.buses, view.pipes
    if len(view.kind("MixingZone")):
        yield from _zones(view)
    if not len(buses):
        return
    pressure, (low, high) = buses["pressure"], view.pressure_bounds
    outside = np.maximum(np.maximum(low - pressure, pressure - high), 0)
    yield "pressure limit", "bar", buses, outside, tolerances.pressure(high, high)
    balance, demand = _injections(view)
    demand = max(demand, float(np.nan_to_num(np.abs(pipes.result("p0"))).max(initial=0)))
    balance -= view.at_buses(pipes.result("inflow"), pipes.bus("bus0"))
    balance += view.at_buses(pipes.result("outflow"), pipes.bus("bus1"))
    turnover = view.at_both_ends(pipes.result("linepack")) / view.steps.hours
    yield "gas balance", "MW", buses, balance, tolerances.balance(demand, turnover)
    in_pipes, passing = view.fluid, lambda rows: view.fluid
    if options.blending == "tracked":
        nodes = Nodes(view)
        shares = read_shares(nodes)
        yield from blend_residuals(nodes, options, shares, demand)
        in_pipes, passing = (
            nodes.blends(nodes.pipe_shares(shares)),
            partial(_passing, nodes, shares),
        )
    if len(pipes):
        yield from _pipes(view, options, pressure, demand, in_pipes)
    for kind in modes.KINDS:
        if len(view.kind(kind)):
            yield from _mode_residuals(view, kind, pressure, demand)
    yield from _work_and_drag(view, pressure, passing)


@np.errstate(all="ignore")
def check(view: GasNetworkView, options: Options) -> Check:
    """Check the results that a freshly made `view` reads. A missing result fails."""
    table = {}
    for equation, unit, rows, error, allowed in _residuals(view, options):
        size = np.where(rows.active, np.nan_to_num(np.abs(error), nan=np.inf, posinf=np.inf), 0.0)
        share = np.where(size == 0, 0.0, np.nan_to_num(size / allowed, nan=np.inf, posinf=np.inf))
        step, row = np.unravel_index(share.argmax(), share.shape)
        worst = share[step, row]
        table[equation] = (
            size.max(),
            unit,
            worst <= 1,
            worst,
            rows.names[row],
            view.steps.label(step),
        )
    columns = ["residual", "unit", "ok", "tolerances", "name", "when"]
    frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
    return Check(frame.rename_axis("equation").astype({"ok": bool}))
