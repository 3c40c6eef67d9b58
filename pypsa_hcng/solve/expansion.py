"""Which whole pipes to build, from a mixed-integer relaxation of the steady network.

It follows Borraz-Sánchez et al. (INFORMS Journal on Computing 28(4), 2016). Pressures enter as Φ,
a binary gives the direction of each flow, and the friction loss is at least what the flow causes,
which is convex. The exact laws then evaluate each choice that it makes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pypsa_hcng.kinds import modes
from pypsa_hcng.kinds.law import Elements
from pypsa_hcng.kinds.pipeline import PIPE_LAW, flow_between
from pypsa_hcng.model import switches
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.derivatives import Array, value_and_slope
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import (
    Disjunction,
    LinearRows,
    LinearTerm,
    Outcome,
    Problem,
    Programme,
    implied_bounds,
    linear_rows,
    stacked,
)
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.laws import take

#: With more pipes times steps than this, the binaries are too many.
_MOST_PIPES = 700
#: The loss has tangents at these shares of the greatest flow. Between two it is 0.5 % too low.
_TANGENTS = 1.15 ** -np.arange(22.0)
#: The number of modules of a pipe has at most so many binary digits.
_MOST_DIGITS = 6
#: Functions of one pressure are sampled at so many points of its range.
_SAMPLES = 257
#: The most choices to evaluate, and the share of the cost within which one counts as the best.
_MOST_CHOICES, _GAP = 20, 1e-3
SEARCH_OPTIONS = {"mip_rel_gap": _GAP}


def applies(model: GasModel) -> bool:
    """Whether the model has whole pipes to choose, and suits the relaxation."""
    pipes = model.view.pipes
    return bool(
        (pipes.chosen & (pipes["p_nom_mod"] > 0)).any()
        and model.tracking is None
        and not model.view.has_own_gases
        and model.options.storage(model.view) == "steady"
        and pipes.in_service.sum() <= _MOST_PIPES
    )


class Relaxation:
    """The programme. Its first columns are the problem's."""

    def __init__(self, model: GasModel, problem: Problem) -> None:
        self.model, self.problem, self.fluid = model, problem, model.view.fluid
        bounds = presolve(problem)
        fields = {name: getattr(problem, name) for name in Programme.__dataclass_fields__}
        self.p = replace(Programme(**fields), low=bounds.low, high=bounds.high)
        self.rows: list[LinearRows] = []
        #: Whether every dispatch of the problem is one of the relaxation.
        self.is_complete = True
        self.pressures = np.linspace(
            bounds.low[model.pressure], bounds.high[model.pressure], _SAMPLES
        )
        self.potentials = laws.potential(self.pressures, self.fluid)
        self.potential = self._columns(self.potentials[0], self.potentials[-1])
        self.digits = self._define_digits()
        self._define_pipes()
        for each in switches.disjunctions(model, fewest=1):
            self._define_modes(each)
        for rows in self.rows:
            rows.matrix.resize((len(rows.low), len(self.p.cost)))
        self.p = self.p.with_rows(stacked(self.rows))

    def _columns(self, low: Array, high: Array, integer: bool = False) -> np.ndarray:
        low, high = np.broadcast_arrays(low, high)
        first, self.p = (
            len(self.p.cost),
            self.p.with_columns(np.zeros(low.size), low.ravel(), high.ravel()),
        )
        self.p.integer[first:] = integer
        return first + np.arange(low.size).reshape(low.shape)

    def _add(self, terms: list[LinearTerm], low: Array, high: Array, where: Array = True) -> None:
        self.rows.append(linear_rows(len(self.p.cost), terms, low, high, where))

    def _define_digits(self) -> np.ndarray:
        """(digit, pipe): the binaries of each modular pipe's number of modules, or -1."""
        pipes = self.model.view.pipes
        modules = labels.of(self.model.m, pipes, "n_mod")[0]
        built, modular = labels.of(self.model.m, pipes, "p_nom")[0], modules >= 0
        most = np.floor(self.p.high[built[modular]] / pipes["p_nom_mod"][0, modular] + 1e-6)
        self.is_complete &= bool((most < 2**_MOST_DIGITS).all())
        worth = 2.0 ** np.arange(_MOST_DIGITS)[:, None]
        used = (worth <= most)[: max((worth <= most).any(axis=1).sum(), 1)]
        digits = np.full((len(used), len(pipes)), -1)
        digits[:, modular] = self._columns(0.0, 1.0 * used, integer=True)
        self._add([(-1.0, modules[modular]), *zip(worth, digits[:, modular], strict=False)], 0, 0)
        self.modules = modules[modular]
        return digits

    def _flow_limits(
        self, flow: np.ndarray, forward: np.ndarray, backward: np.ndarray
    ) -> np.ndarray:
        """The most that each pipe carries forward and backward, by the laws and the balances."""
        low, high = self.p.low, self.p.high
        low[flow], high[flow] = np.maximum(low[flow], backward), np.minimum(high[flow], forward)
        for _ in range(20):
            floor, ceiling = implied_bounds(self.p.rows, low, high)
            low, high = np.maximum(low, floor), np.minimum(high, ceiling)
        return np.maximum([high[flow], -low[flow]], 0)

    def _define_pipes(self) -> None:
        """Parallel pipes share one direction, and one loss for either direction."""
        pipes, fluid = self.model.view.pipes, self.fluid
        each = Elements(pipes, pipes.in_service & (~pipes.chosen | (self.digits[0] >= 0)))
        pipe, flow, digits = (
            PIPE_LAW.geometry_at(each),
            self.model.flow[each.at],
            self.digits[:, each.which],
        )
        ends = np.array([self.potential[end] for end in each.ends])
        side, candidate = (ends[0] > ends[1]).astype(int), digits[0] >= 0
        pairs, first, group = np.unique(
            np.sort(ends, 0), axis=1, return_index=True, return_inverse=True
        )

        # Elevation adds a multiple of (p/Z)², which lies between two multiples of Φ.
        ratios = laws.head(self.pressures, 1.0, fluid) / self.potentials
        rise = (pipe.rise * (1 - 2 * side))[first]
        lifts = np.sort([rise * ratios.min(), rise * ratios.max()], axis=0)
        low, high = self.p.low[pairs], self.p.high[pairs]
        most = np.maximum(
            [high[0] - low[1], high[1] - low[0]] + np.abs(lifts).max(0) * high.sum(0), 0
        )
        loss, way = self._columns(0.0, most), self._columns(np.zeros(len(first)), 1.0, integer=True)
        for lift, limits in zip(lifts, ((0.0, np.inf), (-np.inf, 0.0)), strict=True):
            self._add(
                [(1 - lift, pairs[0]), (-1 - lift, pairs[1]), (-1.0, loss[0]), (1.0, loss[1])],
                *limits,
            )
        self._add([(1.0, loss[0]), (-most[0], way)], -np.inf, 0.0)
        self._add([(1.0, loss[1]), (most[1], way)], -np.inf, most[1])

        # From here on, the first axis is the direction of each pipe's own flow.
        sides = np.array([side, 1 - side])
        loss, most = loss[sides, group], most[sides, group]
        module = (pipes["p_nom_mod"] / pipes["p_nom_strand"])[each.at]
        sizes = np.where(candidate, module * 2.0 ** np.arange(len(digits))[:, None], 0.0)
        sizes *= self.p.high[digits] > 0
        sizes[0, ~candidate] = 1.0
        single = laws.flow_at_loss(most, pipe, fluid)
        limit = self._flow_limits(flow, *(single * sizes.sum(axis=0) * [[1], [-1]]))
        terms: list[LinearTerm] = [(-1.0, flow)]
        for size, digit in zip(sizes, digits, strict=True):
            largest = np.minimum(single * size, limit)
            part, running = (
                self._columns(0.0, largest),
                self._columns(0 * largest, 1.0 * (size > 0)),
            )
            terms += [(1.0, part[0]), (-1.0, part[1])]
            self._add([(1.0, running), (2.0 * sides - 1, way[group])], -np.inf, 1.0 * sides)
            whole = 1.0 * (~candidate & (size > 0))
            self._add(
                [(1.0, running[0]), (1.0, running[1]), (-1.0 * candidate, np.maximum(digit, 0))],
                whole,
                whole,
            )
            self._add([(1.0, part), (-largest, running)], -np.inf, 0.0)
            shape = take(pipe, slice(None))._replace(
                strands=pipe.strands * np.where(size > 0, size, 1)
            )
            points = _TANGENTS[:, None, None] * largest
            height, slope = value_and_slope(
                partial(laws.friction_loss, pipe=shape, fluid=fluid), points
            )
            tangents = [(1.0, loss), (-slope, part), (slope * points - height, running)]
            self._add(tangents, 0.0, np.inf, largest > 0)
            chord = height[0] / np.where(largest > 0, largest, np.inf)
            self._add([(1.0, loss), (-chord, part)], -np.inf, 0.0, whole > 0)
        self._add(terms, 0.0, 0.0)

    def _define_modes(self, each: Disjunction) -> None:
        """A binary for each mode. A limit between two pressures becomes one between their Φ."""
        limits, variables = each.limits.copy(), each.variables.copy()
        place = np.searchsorted(self.model.pressure.ravel(), variables[:, [modes.P0, modes.P1]])
        variables[:, [modes.P0, modes.P1]] = self.potential.ravel()[place]
        inlet = self.pressures.reshape(_SAMPLES, -1)[:, place[:, 0], None]
        before = laws.potential(inlet, self.fluid)
        for limit, sign in ((modes.OUTLET_LOW, 1.0), (modes.OUTLET_HIGH, -1.0)):
            line = limits[:, :, limit]
            used = line[..., modes.P1] != 0
            outlet = (line[..., modes.P0] * inlet + line[..., -1]) / np.where(
                used, -line[..., modes.P1], 1
            )
            top = self.pressures[-1].ravel()[place[:, 1], None]
            after = laws.potential(
                np.clip(outlet, 0, 100 * top if sign > 0 else 3 * top), self.fluid
            )
            slope = (after[-1] - after[0]) / np.maximum(before[-1] - before[0], 1e-12)
            excess = (sign * (after - slope * before)).min(axis=0)
            for position, value in ((modes.P0, sign * slope), (modes.P1, -sign), (-1, excess)):
                line[..., position] = value * used
        low, high = (
            np.clip(b[variables], -each.extent, each.extent) for b in (self.p.low, self.p.high)
        )
        slopes, constant = limits[..., :-1], limits[..., -1]
        most = (slopes * np.where(slopes > 0, high[:, None, None], low[:, None, None])).sum(
            3
        ) + constant
        binaries = self._columns(0.0, 1.0 * each.allowed, integer=True)
        terms = [(slopes[..., i], variables[:, i, None, None]) for i in range(low.shape[1])]
        wanted = each.allowed[..., None] & (most > 0)
        self._add([*terms, (most, binaries[..., None])], -np.inf, most - constant, wanted)
        self._add([(1.0, column) for column in binaries.T], 1.0, 1.0)

    def exclude(self, x: np.ndarray) -> None:
        """Leave out the pipes of a solution from now on."""
        digits = self.digits[self.digits >= 0]
        sign = np.where(x[digits] > 0.5, 1.0, -1.0)
        row = sparse.csr_array((sign, digits, [0, len(digits)]), (1, len(self.p.cost)))
        self.p = self.p.with_rows(
            LinearRows(row, np.array([-np.inf]), (sign > 0).sum(keepdims=True) - 1.0)
        )

    def with_pipes_of(self, x: np.ndarray) -> Problem:
        """The problem with the pipes of a solution, starting from its flows and pressures."""
        model, problem = self.model, self.problem
        start, low, high = x[: len(problem.cost)].copy(), problem.low.copy(), problem.high.copy()
        low[self.modules] = high[self.modules] = np.round(x[self.modules])
        nearest = np.abs(self.potentials - x[self.potential]).argmin(axis=0)
        start[model.pressure] = pressure = np.take_along_axis(self.pressures, nearest[None], 0)[0]
        pipes, chosen = model.view.pipes, model.strand_flow >= 0
        lawful = flow_between(*pipes.at_ends(pressure), PIPE_LAW.geometry(pipes), self.fluid)
        start[model.strand_flow[chosen]] = lawful[chosen]
        integer = problem.integer.copy()
        integer[self.modules] = False
        return replace(problem, low=low, high=high, start=start, integer=integer)


def search(
    model: GasModel, problem: Problem, evaluate: Callable[[Problem], Outcome], backend: Backend
) -> tuple[Outcome, float]:
    """The best dispatch that is found, and a bound that is infinite if there can be none."""
    if not presolve(problem).feasible:
        return Outcome(Condition.INFEASIBLE), np.inf
    relaxation, best, cost, bound = (
        Relaxation(model, problem),
        Outcome(Condition.UNKNOWN),
        np.inf,
        -np.inf,
    )
    for count in range(_MOST_CHOICES):
        found = backend.solve(relaxation.p, 1e-9)
        if not count and relaxation.is_complete:
            bound = np.inf if found.condition == "infeasible" else bound
        if not len(found.values):
            return best if cost < np.inf else Outcome(found.condition), bound
        if (least := relaxation.p.objective(found.values)) >= cost - _GAP * abs(least):
            break
        outcome = evaluate(relaxation.with_pipes_of(found.values))
        if outcome.condition == "optimal" and problem.objective(outcome.x) < cost:
            best, cost = outcome, problem.objective(outcome.x)
        if cost <= least + _GAP * abs(least) + 1e-9 or deadline.passed():
            break
        relaxation.exclude(found.values)
    return best, bound
