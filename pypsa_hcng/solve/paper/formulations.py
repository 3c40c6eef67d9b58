"""The formulations of Qiu et al.: the SOS2 model (section II-B), and P1 and P2 (section IV).

P1 and P2 are one formulation. P2 has a point to expand about, and tighter pressure bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pypsa_hcng.kinds.law import Elements, Law, State
from pypsa_hcng.kinds.pipeline import LINEPACK, PIPE_LAW, flow_between
from pypsa_hcng.model.binding import law_of
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.options import Options
from pypsa_hcng.numerics.derivatives import Array, partial
from pypsa_hcng.numerics.programme import LinearTerm, grouped
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.solve.paper import curves
from pypsa_hcng.solve.paper.curves import Curve, add_rows


class PressureBounds(NamedTuple):
    """Pressure bounds in bar, as (state, gas bus) arrays."""

    low: np.ndarray
    high: np.ndarray


class PipeIndex:
    """The pipes of a model as flat arrays.

    A state is a step, or the moment before a run's first step if that has pressures of its own.
    A row is a pipe in a step. A node is a bus with a pipe, in a step.
    """

    def __init__(self, model: GasModel) -> None:
        view = model.view
        self.model, self.m, self.view, self.fluid = model, model.m, view, view.fluid
        #: The step of each state, and its (state, gas bus) labels.
        self.states = np.arange(view.steps.size)
        self.pressure, self.content = model.pressure, model.content
        low, high = view.pressure_bounds
        if model.start_pressure.size:
            start = model.m.variables["HCNG-start_pressure"]
            self.states = np.r_[self.states, np.flatnonzero(view.steps.first)]
            self.pressure = np.r_[self.pressure, model.start_pressure]
            self.content = np.r_[self.content, model.start_content]
            low = np.r_[low, start.lower.values.reshape(-1, low.shape[1])]
            high = np.r_[high, start.upper.values.reshape(-1, low.shape[1])]
        self.limits = PressureBounds(low, high)
        #: The laws that the model needs a stand-in for.
        self.laws = [PIPE_LAW] + [LINEPACK] * (model.options.storage(view) != "steady")

        each, volumes = Elements(view.pipes), Elements(view.pipes, steps=self.states)
        self.rows, self.ends, self.pipe = each.at, each.ends, PIPE_LAW.geometry_at(each)
        self.flow = model.flow[self.rows]
        self.nodes = np.nonzero(view.at_both_ends(view.pipes.active.astype(float)))
        #: Like `ends` and `pipe`, but over all states.
        self.volume_ends, self.volume = volumes.ends, LINEPACK.geometry_at(volumes)

    @cached_property
    def drop(self) -> np.ndarray:
        """A typical pressure drop of each row, in bar."""
        return np.mean([self.model.scales.drop[end] for end in self.ends], axis=0)

    @cached_property
    def unit(self) -> np.ndarray:
        """The fall of Φ over that drop, in bar²."""
        level = self.model.scales.level
        return self.drop * PIPE_LAW.slope(self.fluid, State(*(level[end] for end in self.ends)))

    @cached_property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that the pressure limits let each row carry backward and forward, in MW."""
        (low, high), (first, second) = self.limits, self.ends
        backward = -flow_between(low[first], high[second], self.pipe, self.fluid)
        forward = flow_between(high[first], low[second], self.pipe, self.fluid)
        return np.maximum(backward, 0), np.maximum(forward, 0)

    def loss(self, flow: Array) -> Array:
        """The friction loss of (..., row) flows, in units."""
        return -PIPE_LAW.term("flow")(self.fluid, self.pipe, flow) / self.unit

    @cached_property
    def curves(self) -> dict[str, tuple[Curve, np.ndarray]]:
        """The convex functions of pressure in the pipe law, and their (step, gas bus) labels."""
        curves: dict[str, Curve] = {"potential": lambda p: laws.potential(p, self.fluid)}
        if self.pipe.rise.any():
            curves["head"] = lambda p: laws.p_over_z(p, self.fluid) ** 2
        found, free = {}, np.full(len(self.nodes[0]), np.inf)
        for name, curve in curves.items():
            variable = np.full(self.model.pressure.shape, -1)
            variable[self.nodes] = labels.add_variable(self.m, name, -free, free)
            found[name] = curve, variable
        return found

    def define_pipe_law(self, sign: Array) -> np.ndarray:
        """(9) or (17), linear in `curves` and in new variables for `sign` times the loss."""
        loss = labels.add_variable(self.m, "loss", np.full(len(self.flow), -np.inf), np.inf)
        potential = self.curves["potential"][1]
        terms = [(1 / self.unit, potential[self.ends[0]])]
        terms += [(-1 / self.unit, potential[self.ends[1]]), (-sign, loss)]
        if "head" in self.curves:
            curve, head = self.curves["head"]
            lift = laws.head(1.0, self.pipe.rise, self.fluid) / curve(1.0) / self.unit
            terms += [(-lift, head[end]) for end in self.ends]
        add_rows(self.m, "pipe_law", terms, "=", 0.0)
        return loss

    def mean_pressure(self, pressure: np.ndarray) -> np.ndarray:
        """Of each volume, from (state, gas bus) values."""
        return np.mean([pressure[end] for end in self.volume_ends], axis=0)

    def linepack(self, mean: Array) -> Array:
        """The content at (..., volume) mean pressures, in MWh."""
        return LINEPACK.total(self.fluid, self.volume, State(mean, mean))

    def define_bus_content(self, base: np.ndarray, span: np.ndarray, variable: np.ndarray) -> None:
        """Each bus stores half of `base + span · variable` for each of its volumes."""
        stored = self.content >= 0
        row_of = np.cumsum(stored).reshape(stored.shape) - 1
        row = np.concatenate([row_of[end] for end in self.volume_ends])
        terms = grouped(row, np.tile(-span / 2, 2), np.tile(variable, 2))
        total = np.bincount(row, np.tile(base / 2, 2))
        add_rows(self.m, "bus_content", [(1.0, self.content[stored]), *terms], "=", total)


def _interpolate_pipe_law(pipes: PipeIndex, segments: int, native: bool) -> None:
    """Φ, and the friction loss with `segments` each way, as broken lines."""
    m, (low, high) = pipes.m, pipes.limits
    points = curves.evenly(low[pipes.nodes], high[pipes.nodes], segments)
    line = curves.interpolation(m, "pressure", [(1.0, pipes.pressure[pipes.nodes])], points, native)
    for name, (curve, variable) in pipes.curves.items():
        line.tie(f"{name}_line", [(1.0, variable[pipes.nodes])], "=", curve(points))

    backward, forward = (curves.evenly(0 * most, most, segments) for most in pipes.flow_range)
    points = np.c_[-backward[:, :0:-1], forward]
    line = curves.interpolation(m, "flow", [(1.0, pipes.flow)], points, native)
    line.tie("loss_line", [(1.0, pipes.define_pipe_law(1.0))], "=", pipes.loss(points.T).T)


def _interpolate_linepack(pipes: PipeIndex, segments: int, native: bool) -> None:
    m, (low, high) = pipes.m, pipes.limits
    # With a constant Z, line pack is linear already.
    count = segments if pipes.fluid.alpha != 0 else 1
    points = curves.evenly(pipes.mean_pressure(low), pipes.mean_pressure(high), count)
    mean = [(0.5, pipes.pressure[end]) for end in pipes.volume_ends]
    line = curves.interpolation(m, "mean_pressure", mean, points, native)
    none = np.zeros(len(points))
    content = labels.add_variable(m, "linepack", none, np.inf)
    line.tie("linepack_line", [(1.0, content)], "=", pipes.linepack(points.T).T)
    pipes.define_bus_content(none, none + 1, content)


def define_sos2(pipes: PipeIndex, segments: int, native: bool) -> None:
    """Add the SOS2 model: every nonlinear term interpolated between breakpoints."""
    for law in pipes.laws:
        _STAND_INS[law].sos2(pipes, segments, native)


@dataclass
class Conic:
    """Adds P1 to a model, or P2 without its objective if `point` is given."""

    pipes: PipeIndex
    #: (step, pipe): 1 where the flow runs from bus0 to bus1, and -1 where it runs back.
    directions: np.ndarray
    box: PressureBounds
    segments: int
    accuracy: float
    #: The last round's solution, by label.
    point: np.ndarray | None = None
    #: (weights, labels) of the terms of (67). The weights turn them into typical pressure drops.
    slacks: list[LinearTerm] = field(default_factory=list)

    def define(self) -> None:
        for law in self.pipes.laws:
            _STAND_INS[law].conic(self)

    def _define_pipe_law(self) -> None:
        self._define_pressure_terms()
        self._define_friction()

    def _define_pressure_terms(self) -> None:
        """Φ is piecewise linear in P2. In P1 it lies between that line and its tangents."""
        pipes, m = self.pipes, self.pipes.m
        low, high = (bound[pipes.nodes] for bound in self.box)
        pressure = [(1.0, pipes.pressure[pipes.nodes])]
        points = curves.evenly(low, high, self.segments)
        line = curves.interpolation(m, "pressure", pressure, points)
        for name, (curve, variable) in pipes.curves.items():
            value = [(1.0, variable[pipes.nodes])]
            line.tie(f"{name}_line", value, "<=" if self.point is None else "=", curve(points))
            if self.point is None:
                cuts = curves.cut_points(low, high, self.accuracy)
                curves.above_tangents(m, f"{name}_cuts", pressure, value, curve, cuts)

    def _parabola(self, most: np.ndarray, last: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """`a` and `b` of the loss a·q + b·q², which is exact but for Colebrook's friction.

        For that it touches the loss at the `last` flow, or stays below it if there is none.
        """
        pipes, most = self.pipes, np.maximum(most, 1e-9)
        at = most if last is None else np.maximum(last, 1e-6 * most)
        secant, slope = pipes.loss(at) / at, partial(pipes.loss, [at], 0)
        a, b = 2 * secant - slope, np.maximum(slope - secant, 0) / at
        varies = np.isnan(pipes.pipe.friction) & (pipes.pipe.friction_model != "nikuradse")
        if last is None and varies.any():
            # loss/q never falls, so on each interval loss/q² exceeds its start over the end.
            shares, least = np.r_[1e-12, np.geomspace(1e-5, 1, 300)], np.full(len(most), np.inf)
            for start, end in pairwise(shares):
                least = np.minimum(least, pipes.loss(start * most) / (start * end * most**2))
            a, b = np.where(varies, 0.0, a), np.where(varies, least, b)
        return a, b

    def _define_friction(self) -> None:
        """The last lines of (59), (60) and (65), for the loss in place of ϑ."""
        pipes, m, sign = self.pipes, self.pipes.m, self.directions[self.pipes.rows]
        most = np.where(sign < 0, *pipes.flow_range)
        flow, loss = [(sign, pipes.flow)], [(1.0, pipes.define_pipe_law(sign))]
        chord = pipes.loss(most) / np.maximum(most, 1e-300)
        curves.add_rows(m, "loss_mccormick", [*loss, (-sign * chord, pipes.flow)], "<=", 0.0)

        last = None if self.point is None else np.clip(sign * self.point[pipes.flow], 0, most)
        a, b = self._parabola(most, last)
        cuts = curves.cut_points(0 * most, most, self.accuracy)
        if self.point is not None and last is not None:
            allowed = tolerances.pressure(*(self.point[pipes.pressure[end]] for end in pipes.ends))
            error = tolerances.SOLVER_MARGIN * allowed / pipes.drop
            cuts = curves.refined(cuts, last, 2 * np.sqrt(error / np.maximum(b, 1e-300)))
            tangent = [(-sign * (a + 2 * b * last), pipes.flow)]
            self._define_slack("loss", [*loss, *tangent], -b * last**2, np.ones(len(last)))
        curves.above_tangents(
            m, "loss_cone", flow, loss, lambda q: a[:, None] * q + b[:, None] * q**2, cuts
        )

    def _define_linepack(self) -> None:
        """(15), with content and mean pressure each mapped from its range to [−1, 1].

        That is the paper's ζ, and a shift that keeps the squares in (59) small.
        """
        pipes, m, fluid = self.pipes, self.pipes.m, self.pipes.fluid
        low, high = (pipes.mean_pressure(bound) for bound in self.box)
        least, most = pipes.linepack(low), pipes.linepack(high)
        middle, half = (high + low) / 2, (high - low) / 2
        base, span = (most + least) / 2, (most - least) / 2
        u, v = labels.add_variable(m, "linepack", np.full((2, len(low)), -1.0), 1.0)
        ends = [(0.5, pipes.pressure[end]) for end in pipes.volume_ends]
        curves.add_rows(m, "mean_pressure", [*ends, (-half, v)], "=", middle)
        pipes.define_bus_content(base, span, u)

        # (15) in bar: (base + span·u) · Z(middle + half·v) / capacity = middle + half·v
        capacity, z = least / laws.p_over_z(low, fluid), fluid.alpha * middle + fluid.beta
        terms = [(span * z / capacity, u), (half * (fluid.alpha * base / capacity - 1), v)]
        if fluid.alpha != 0:
            weight, last = fluid.alpha * span * half / capacity, None
            if self.point is not None:
                mean = np.clip(pipes.mean_pressure(self.point[pipes.pressure]), low, high)
                offsets = np.array([pipes.linepack(mean) - base, mean - middle])
                last = np.clip(offsets / np.maximum([span, half], 1e-300), -1, 1)
            drop = pipes.mean_pressure(pipes.model.scales.drop[pipes.states])
            plus, minus = self._define_product(u, v, last, np.abs(weight) / drop)
            terms += [(weight, plus), (-weight, minus)]
        curves.add_rows(m, "linepack_law", terms, "=", middle - base * z / capacity)

    def _define_product(
        self, u: np.ndarray, v: np.ndarray, last: np.ndarray | None, weight: np.ndarray
    ) -> np.ndarray:
        """u·v = ϖ₁ − ϖ₂, the squares of (u + v)/2 and (u − v)/2, under (59), (60) and (65)."""
        m = self.pipes.m
        squares = labels.add_variable(m, "linepack_square", np.zeros((2, len(u))), 1.0)
        # The planes through the four corners: (1 ± u)(1 ± v) ≥ 0.
        i, j = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])[:, :, None]
        planes = [(i, u), (j, v), (i * j, squares[0]), (-i * j, squares[1])]
        curves.add_rows(m, "linepack_mccormick", planes, ">=", -1.0)

        side, one = np.repeat([1.0, -1.0], len(u)), np.ones(2 * len(u))
        root = [(0.5 * one, np.tile(u, 2)), (0.5 * side, np.tile(v, 2))]
        square, cuts = [(1.0, squares.ravel())], curves.cut_points(-one, one, self.accuracy)
        if last is not None:
            at = (np.tile(last[0], 2) + side * np.tile(last[1], 2)) / 2
            cuts = np.sort(np.c_[cuts, at], axis=1)
            tangent = [(-2 * at * share, variable) for share, variable in root]
            self._define_slack("linepack", [*square, *tangent], -(at**2), np.tile(weight, 2))
        curves.above_tangents(m, "linepack_cone", root, square, np.square, cuts)
        return squares

    def _define_slack(
        self, name: str, terms: list[LinearTerm], limit: np.ndarray, weight: np.ndarray
    ) -> None:
        slack = labels.add_variable(self.pipes.m, f"{name}_slack", 0 * weight, np.inf)
        curves.add_rows(self.pipes.m, f"{name}_tangent", [*terms, (-1.0, slack)], "<=", limit)
        self.slacks.append((weight, slack))

    def slack(self, x: np.ndarray) -> float:
        """(67) at a solution: GAP₂."""
        return float(sum(weight @ np.maximum(x[slack], 0) for weight, slack in self.slacks))

    def piecewise_error(self, x: np.ndarray) -> float:
        """GAP₃: by what share the pressure that stands behind a node's Φ differs from its own."""
        pipes = self.pipes
        (curve, variable), pressure = pipes.curves["potential"], x[pipes.pressure[pipes.nodes]]
        error = x[variable[pipes.nodes]] - curve(pressure)
        return float(np.abs(error / (partial(curve, [pressure], 0) * pressure)).max())


class _StandIn(NamedTuple):
    conic: Callable[[Conic], None]
    sos2: Callable[[PipeIndex, int, bool], None]


#: What stands in for each law. A model with any other nonlinear constraint is refused.
_STAND_INS: dict[Law | None, _StandIn] = {
    PIPE_LAW: _StandIn(Conic._define_pipe_law, _interpolate_pipe_law),
    LINEPACK: _StandIn(Conic._define_linepack, _interpolate_linepack),
}
_OTHERWISE = "use n.hcng.optimize(method='auto')."


def refuse_tracking(options: Options) -> None:
    """The paper has one blend for the whole network."""
    if options.blending != "fixed":
        raise ValueError(
            f"The paper's formulations do not cover blending={options.blending!r}. Leave it at "
            f"'fixed', or {_OTHERWISE}"
        )


def refuse_other_laws(model: GasModel) -> None:
    """Refuse each nonlinear constraint that has no stand-in here, and each choice of modes."""
    if (chosen := model.view.pipes.chosen.any(axis=0)).any():
        raise ValueError(
            f"Pipeline {format_names(model.view.pipes.names[chosen])}: the paper's formulations do "
            f"not cover extendable pipes. Fix their capacity, or {_OTHERWISE}"
        )
    if model.view.has_own_gases:
        raise ValueError(
            f"GasBus {format_names(model.view.buses.names[model.view.own_gas != ''])}: the paper's "
            f"formulations cover one blend alone. Leave gas unset, or {_OTHERWISE}"
        )
    uncovered: list[tuple[Any, str]] = [
        (each, each.origin.law.remedy)
        for each in model.constraints
        if law_of(each) not in _STAND_INS
    ]
    uncovered += [(each, each.origin.remedy) for each in model.disjunctions]
    if (kept := (model.pipe_content >= 0).any(axis=0)).any() and model.tracking is None:
        raise ValueError(
            f"Pipeline {format_names(model.view.pipes.names[kept])}: the paper's formulations do "
            f"not cover the line pack of a pipe with an outage. Use linepack='steady', or "
            + _OTHERWISE
        )
    refuse(
        [
            f"{format_names(np.unique(each.names))}: the paper's formulations do not cover the "
            f"{each.name}. {remedy}, or {_OTHERWISE}"
            for each, remedy in uncovered
        ]
    )
