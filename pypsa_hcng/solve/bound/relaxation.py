"""The problem with every nonlinear law replaced by linear rows that contain it."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_hcng.kinds.law import Elements, Law, State
from pypsa_hcng.kinds.pipeline import LINEPACK, PIPE_LAW, VELOCITY_LIMITS, flow_between
from pypsa_hcng.model.binding import law_of
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.mixing_constraint import MixingConstraint
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import (
    Disjunction,
    LinearRows,
    NonlinearConstraint,
    Problem,
    implied_bounds,
    linear_rows,
    stacked,
    typical_size,
)
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.solve.bound.commodity import Commodity
from pypsa_hcng.solve.bound.duality import Box, EmptyBox, ScaledProgramme, programme_of
from pypsa_hcng.solve.bound.pipe_groups import FlowingPipeGroups, ParallelPipeGroups
from pypsa_hcng.solve.bound.work import Work

_SLIGHT = 1e-7


def switch_rows(switch: Disjunction, box: Box) -> LinearRows:
    """Each limit of each mode, eased until every mode that the box allows meets it."""
    low, high = box[switch.variables]

    def greatest(limits: np.ndarray) -> np.ndarray:
        slopes = limits[..., :-1]
        end = np.where(slopes > 0, high[:, None, None], low[:, None, None])
        return (slopes * np.where(slopes == 0, 0.0, end)).sum(axis=3) + limits[..., -1]

    limits = switch.limits
    possible = switch.allowed & (greatest(-limits) >= -_SLIGHT).all(axis=2)
    ease = np.zeros(limits.shape[:3])
    for mode in range(limits.shape[1]):
        # In this mode its own limit is at most zero, so that another is at most their difference.
        most = np.minimum(greatest(limits), greatest(limits - limits[:, [mode]]))
        ease = np.where(possible[:, mode, None, None], np.maximum(ease, most), ease)
    terms = [(limits[..., i], switch.variables[:, None, None, i]) for i in range(low.shape[1])]
    useful = possible[..., None] & (ease < greatest(limits))
    return linear_rows(len(box), terms, -np.inf, ease - limits[..., -1], useful)


_MOST_SWEEPS = 30
#: The limits that hold for any blend are found at this many blends, and widened by this share for
#: those between them. Fluids vary so smoothly that the error between two is far smaller.
_BLENDS, _BETWEEN_BLENDS = 17, 2e-3
#: Further gases are only sampled each with hydrogen. Their mixtures stay within this share.
_BETWEEN_GASES = 0.1
#: A pipe whose drop has less than this share of the widest range is not worth narrowing.
_NEGLIGIBLE = 0.03


def _box_of(model: GasModel, low: np.ndarray, high: np.ndarray, power: float) -> Box:
    steps = model.view.steps
    box = Box(low, high, np.full(len(low), power), np.full(len(low), -1))
    for name, variable in model.m.variables.items():
        regular = set(variable.dims) - {"scenario"} == {"snapshot", "name"}
        if regular and variable.sizes["snapshot"] == len(steps.snapshots):
            columns = model.labels(name, variable.indexes["name"])
            box.step[columns[columns >= 0]] = np.nonzero(columns >= 0)[0]
    for columns, step in (
        (model.start_pressure, np.flatnonzero(steps.first)),
        (model.pressure, np.arange(steps.size)),
    ):
        if columns.size:
            box.unit[columns] = 10 * model.scales.drop[step]
            box.step[columns] = step[:, None]
    if model.start_content.size:
        run, bus = np.nonzero(model.start_content >= 0)
        box.step[model.start_content[run, bus]] = np.flatnonzero(steps.first)[run]
    return box


class Relaxation:
    """Costs are in `cost_unit`. The columns are the problem's, and then those of the envelopes."""

    def __init__(self, model: GasModel, problem: Problem, pooled: bool = False) -> None:
        """With `pooled`, tracked gases are only balanced over the whole network and horizon."""
        self._pooled = pooled
        presolved = presolve(problem)
        if not presolved.feasible:
            raise EmptyBox
        linear = problem.rows.take(presolved.rows)
        width = presolved.high - presolved.low
        power = typical_size(linear.low[linear.low == linear.high], 0.9)
        power = power or typical_size(width[width < 1e6], 0.5) or 1.0
        self.box = box = _box_of(model, presolved.low, presolved.high, power)
        box.unit[problem.integer] = 1.0
        slopes = np.abs(problem.cost) + problem.hessian.diagonal() * power
        self.cost_unit = typical_size(slopes[width > 0], 0.5) * power or 1.0

        self.previous, self.pressure = model.view.steps.previous, model.pressure
        self.switches, self._model = problem.disjunctions, model
        self.commodities: list[Commodity] = []
        self.pipes: FlowingPipeGroups | None = None
        self.start: ParallelPipeGroups | None = None
        self._fluid, self._stores = model.view.fluid, list[LinearRows]()
        for constraint in problem.constraints:
            if relax := _relaxation_of(model, constraint):
                relax(self, constraint)
        self.parts: list[ParallelPipeGroups | Work | Commodity] = [*self.commodities]
        if self.pipes:
            self.work: Work = Work(model, problem, box, self.pipes, self.start)
            self.parts = [part for part in (self.pipes, self.start, self.work) if part]

        extra = (0, len(box) - len(problem.cost))
        for rows in (linear, *self._stores):
            rows.matrix.resize((len(rows.low), len(box)))
        self.linear = stacked([linear, *self._stores])
        self.cost = np.pad(problem.cost, extra) / self.cost_unit
        self.hessian = sparse.csr_array(problem.hessian / self.cost_unit)
        self.hessian.resize((len(box), len(box)))
        self.integer = np.pad(problem.integer, extra)
        for each in self.commodities:
            self.integer[each.direction] = True

    def _relax_pipe_law(self, constraint: NonlinearConstraint) -> None:
        self.pipes = FlowingPipeGroups(constraint.origin, self.box, self._fluid)

    def _relax_linepack(self, constraint: NonlinearConstraint) -> None:
        groups: Any = self.pipes
        if constraint.origin.at_start:
            groups = self.start = ParallelPipeGroups(constraint.origin, self.box, self._fluid)
        if groups is not None:  # else no pipe is ever in service
            self._stores.append(groups.content_rows(constraint))

    def _relax_velocity_limit(self, constraint: NonlinearConstraint) -> None:
        if self.pipes:
            self.pipes.velocity_limits.append(constraint)

    def _relax_mixing(self, constraint: Any) -> None:
        tracking: Any = self._model.tracking
        self.commodities.append(
            Commodity(self._model, tracking, constraint.gas, self.box, self._pooled)
        )

    def _narrow_for_any_blend(
        self, columns: np.ndarray, each: Elements, ends: Callable[[Fluid], Array]
    ) -> None:
        """Keep columns between the two values that `ends(fluid)` gives, for any possible blend."""
        fluids, share, blends = [each.fluid], 0.0, self._model.view.blends
        if (tracking := self._model.tracking) is not None:
            lean, rich = tracking.low[H2].min(), tracking.high[H2].max()
            hydrogen, rests = np.eye(len(blends))[H2], np.eye(len(blends))
            rests[H2] = 0.0
            levels = np.linspace(lean, rich, _BLENDS)
            fluids = [blends(y * hydrogen + (1 - y) * rest) for rest in rests for y in levels]
            share = _BETWEEN_GASES if len(blends) > 1 else _BETWEEN_BLENDS * (lean < rich)
        values = np.vstack([ends(fluid) for fluid in fluids])
        margin = share * np.abs(values).max(axis=0)
        self.box.narrow(columns, values.min(axis=0) - margin, values.max(axis=0) + margin)

    def _limit_flow(self, constraint: NonlinearConstraint) -> None:
        _, each, pipe, columns, *_ = constraint.origin
        p0, p1 = np.array(self.box[columns.p0]), np.array(self.box[columns.p1])[::-1]
        self._narrow_for_any_blend(columns.flow, each, lambda gas: flow_between(p0, p1, pipe, gas))

    def _limit_content(self, constraint: NonlinearConstraint) -> None:
        law, each, pipe, columns, *_ = constraint.origin
        if self._model.tracking is not None:  # else the variables are those of the buses
            state = State(np.array(self.box[columns.p0]), np.array(self.box[columns.p1]))
            held = constraint.linear[0][2]
            self._narrow_for_any_blend(held, each, lambda gas: law.total(gas, pipe, state))

    def objective(self, x: np.ndarray) -> float:
        return float(self.cost @ x + x @ (self.hessian @ x) / 2)

    def completed(self, x: np.ndarray) -> np.ndarray:
        """A point of the problem, with the exact values of the envelopes' columns."""
        x = np.pad(x, (0, len(self.box) - len(x)))
        for part in self.parts:
            part.complete(x)
        return x

    def _plain_rows(self) -> list[LinearRows]:
        return [self.linear, *(switch_rows(switch, self.box) for switch in self.switches)]

    def propagate(self) -> None:
        """Pass bounds through the rows and the laws until they hardly move."""
        box, whole = self.box, self.integer
        for _ in range(_MOST_SWEEPS):
            before = box.widths()
            for part in self.parts:
                part.propagate()
            rows = stacked([*self._plain_rows(), *(self.pipes.links() if self.pipes else ())])
            box.narrow(np.arange(len(box)), *implied_bounds(rows, box.low, box.high))
            box.low[whole] = np.ceil(box.low[whole] - 1e-6)
            box.high[whole] = np.floor(box.high[whole] + 1e-6)
            if (box.low > box.high).any():
                raise EmptyBox
            if (box.widths() >= 0.97 * before - 1e-4).all():
                break

    def rows(self, near: np.ndarray | None, envelopes: bool = True) -> LinearRows:
        """All rows over the present box, with envelopes that are closest at `near`."""
        parts = self.parts if envelopes else []
        return stacked([*self._plain_rows(), *(rows for part in parts for rows in part.rows(near))])

    def programme(self, near: np.ndarray | None, envelopes: bool = True) -> ScaledProgramme:
        """The relaxation, scaled around `near`."""
        origin = np.zeros(len(self.box)) if near is None else near
        origin = np.where(self.integer, np.round(origin), origin)
        return programme_of(self.cost, self.hessian, self.rows(near, envelopes), self.box, origin)

    def cut(self, x: np.ndarray) -> int:
        """Refine the envelopes where a solution lies outside them, and say at how many places."""
        return self.pipes.cut(x) + self.work.cut(x) if self.pipes else 0

    def windows(self, depth: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each step: it and `depth` steps before it, and the columns to narrow in it."""
        if self.pipes is None:
            return
        ties = self.work.injections.column[self.work.injections.ratio_slots]
        drops = self.box.widths()[self.pipes.e]
        loose = self.pipes.w[drops > _NEGLIGIBLE * drops.max()]
        targets = np.r_[self.pressure.ravel(), loose, np.unique(ties)]
        for step in range(len(self.previous)):
            steps = [step]
            for _ in range(depth):
                steps.append(self.previous[steps[-1]])
            yield np.array(steps), targets[self.box.step[targets] == step]


#: What stands in for each law. A law without an entry is left out, which keeps the bound valid.
_RELAXATIONS: dict[Law | None, Callable] = {
    PIPE_LAW: Relaxation._relax_pipe_law,
    LINEPACK: Relaxation._relax_linepack,
    **dict.fromkeys(VELOCITY_LIMITS, Relaxation._relax_velocity_limit),
}


#: The envelopes need one fluid. With several, these laws only limit their variables.
_LIMITS: dict[Law | None, Callable] = {
    PIPE_LAW: Relaxation._limit_flow,
    LINEPACK: Relaxation._limit_content,
}


def _relaxation_of(model: GasModel, constraint: NonlinearConstraint) -> Callable | None:
    if isinstance(constraint, MixingConstraint):
        return Relaxation._relax_mixing
    return (_LIMITS if model.tracking or model.view.has_own_gases else _RELAXATIONS).get(
        law_of(constraint)
    )


def dropped(model: GasModel) -> list[str]:
    """The names of the constraints for which the relaxation has no rows."""
    without = (None, *_LIMITS.values())
    names = (each.name for each in model.constraints if _relaxation_of(model, each) in without)
    return list(dict.fromkeys(names))
