"""The method's parameters (section V-A), and its programmes: P1, P2 and the one for prices."""

import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import highspy
import numpy as np
import xarray as xr
from linopy import Model
from pypsa import Network
from scipy import sparse

from pypsa_hcng.model import build
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.numerics.backends import time_limit_option
from pypsa_hcng.numerics.derivatives import partial
from pypsa_hcng.numerics.linopy_bridge import expression, sense_of, solution
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import NonlinearConstraint, Problem, grouped
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.solve.paper import curves
from pypsa_hcng.solve.paper.formulations import Conic, PipeIndex, PressureBounds
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.solve.request import Request

#: K, if `max_rounds` is not given.
MAX_ROUNDS = 50

_POSITIVE = lambda x: 0 < x < np.inf, "a positive number"
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(("kappa", "kappa_max", "delta1", "delta2", "delta3"), _POSITIVE),
    "mu": (lambda x: 1 <= x < np.inf, "a number of at least 1"),
    "epsilon": (lambda x: 0 < x < 1, "a number between 0 and 1, or a function of the round"),
    "segments": (
        lambda x: isinstance(x, Integral) and 1 <= int(x) <= 100,
        "a whole number, 1 to 100",
    ),
    "cone_accuracy": (lambda x: 1e-6 <= x <= 0.25, "a number from 1e-6 to 0.25"),
}


def faults(values: Mapping[str, Any]) -> list[str]:
    """What is wrong with each of some parameters on its own."""
    return [
        f"{name} is {value!r}: give {_RULES[name][1]}."
        for name, value in values.items()
        if not (name == "epsilon" and callable(value))
        and (isinstance(value, bool) or not isinstance(value, Real) or not _RULES[name][0](value))
    ]


@dataclass(frozen=True)
class Parameters:
    """docs/paper-method.md describes each."""

    kappa: float = 1e-3
    kappa_max: float = 1e4
    mu: float = 4.0
    delta1: float = 1e-4
    delta2: float = 1e-3
    delta3: float = 1e-3
    epsilon: float | Callable[[int], float] = 1 / 2.8
    segments: int = 1
    cone_accuracy: float = 1e-2

    def scheduled(self, k: int) -> float | None:
        """ε for round `k` of P2, counted from 1, if it was given as a function."""
        if not callable(self.epsilon):
            return None
        value = self.epsilon(k)
        if not (isinstance(value, Real) and 0 < float(value) < 1):
            raise ValueError(f"epsilon({k}) is {value!r}: return a number between 0 and 1.")
        return float(value)


def parameters_of(given: Mapping[str, Any]) -> Parameters:
    """Refuse bad parameters in one error. None stands for the default."""
    given = {name: value for name, value in given.items() if value is not None}
    refuse(faults(given))
    parameters = Parameters(**given)
    if parameters.kappa > parameters.kappa_max:
        raise ValueError(
            f"kappa is {parameters.kappa:g}, above kappa_max of {parameters.kappa_max:g}: lower it "
            "or raise kappa_max. Both are shares of the cost per pipe and snapshot."
        )
    parameters.scheduled(1)
    return parameters


#: The first pass has given the warnings of these loggers, and a round that fails is dealt with.
_WARNED = ("pypsa.consistency", "linopy.constants")


class Round(NamedTuple):
    """`x` holds the variables that all rounds share, by label. `cost` has no penalty."""

    condition: Condition
    x: np.ndarray = np.zeros(0)
    cost: float = np.nan
    slack: float = np.nan
    piecewise_error: float = np.nan


def _skip_banner() -> None:
    """HiGHS greets once a process, before linopy has silenced it. Let it do so unheard."""
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.run()


def _define_tangent(m: Model, law: NonlinearConstraint, x: np.ndarray) -> None:
    """Let the variables move from `x` only so as to keep the law, to first order."""
    entries = [(rows, np.broadcast_to(c, len(rows)), columns) for rows, c, columns in law.linear]
    for term in law.terms:
        point = [x[columns] for columns in term.arguments]
        entries += [
            (term.rows, partial(term.function, point, which), columns)
            for which, columns in enumerate(term.arguments)
        ]
    rows, slopes, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    jacobian = sparse.csr_array((slopes / law.unit[rows], (rows, columns)), (law.size, len(x)))
    merged = jacobian.tocoo()
    terms = grouped(merged.row, merged.data, merged.col)
    curves.add_rows(m, f"{law.name.replace(' ', '_')}_tangent", terms, "=", jacobian @ x)


@dataclass
class Programmes:
    """Solves the programmes for one request.

    Each model begins as the first pass's did, so the variables of `problem` have the same labels
    in all of them.
    """

    request: Request
    parameters: Parameters
    first: GasModel
    problem: Problem

    def __post_init__(self) -> None:
        self.solver = self.request.solver_name or "highs"
        self.sense = sense_of(self.first.m)
        if self.solver == "highs":
            _skip_banner()
        self._squares = np.zeros(0, int)
        if self.solver == "highs" and self.problem.hessian.nnz:
            self._squares = np.flatnonzero(self.problem.hessian.diagonal())
            bounds = presolve(self.problem)
            self._range = bounds.low[self._squares], bounds.high[self._squares]
            separable = self.problem.hessian.count_nonzero() == len(self._squares)
            convex = (self.problem.hessian.diagonal() >= 0).all()
            if not (separable and convex and np.isfinite(self._range).all()):
                raise ValueError(
                    "On HiGHS, method='paper' covers quadratic costs only as convex squares of "
                    "variables with fixed limits. Fix the capacity of what has a "
                    "marginal_cost_quadratic, or use method='auto' or another solver_name."
                )

    def _solver_arguments(self, integers: bool) -> dict[str, Any]:
        usual: dict[str, Any] = {}
        if self.solver == "highs":
            # Line pack ties the snapshots together, which makes the simplex method far slower.
            usual = {
                "io_api": "direct",
                "output_flag": False,
                "solver": "choose" if integers else "ipm",
            }
        given = self.request.linopy_options | self.request.solver_options
        given |= time_limit_option(self.solver)
        return {"solver_name": self.solver, "progress": False} | usual | given

    def _cut_squares(self, m: Model, point: np.ndarray | None) -> None:
        """Treat quadratic costs as cones too: HiGHS's own method for them stalls."""
        if not len(which := self._squares):
            return
        points = curves.cut_points(*self._range, self.parameters.cone_accuracy)
        size = np.maximum(np.abs(points).max(axis=1), 1e-9)
        if point is not None:
            points = curves.refined(points, point[which], 1e-4 * size)
        square = labels.add_variable(m, "square", 0 * size, np.inf)
        share = [(1 / size, which)]
        curves.above_tangents(
            m, "square", share, [(1.0, square)], np.square, points / size[:, None]
        )
        used = np.flatnonzero(self.problem.cost)
        cost = np.r_[self.problem.cost[used], self.problem.hessian.diagonal()[which] * size**2 / 2]
        m.objective = expression(
            m, self.sense * cost[None], np.r_[used, square][None], "cost"
        ).sum()

    def solve_round(
        self,
        directions: np.ndarray,
        box: PressureBounds,
        point: np.ndarray | None = None,
        penalty: float = 0,
    ) -> Round:
        """Solve P1, or P2 about `point` with `penalty` as the cost of a unit of slack."""
        request, parameters, n = self.request, self.parameters, self.request.n
        conics: list[Conic] = []

        def hook(n: Network, snapshots: Any) -> None:
            model = build.define_linear_part(self.first.view, request.options)
            if request.hook is not None:
                request.hook(n, snapshots)
            if model.m.variables.sos:
                model.m.reformulate_sos_constraints()
            self._require_same_variables(model.m)
            self._cut_squares(model.m, point)
            conic = Conic(
                PipeIndex(model),
                directions,
                box,
                parameters.segments,
                parameters.cone_accuracy,
                point,
            )
            conic.define()
            if conic.slacks:
                weights, slacks = (np.concatenate(part) for part in zip(*conic.slacks, strict=True))
                labels.add_cost(model.m, self.sense * penalty * weights, slacks)
            conics.append(conic)

        named = inspect.signature(n.optimize.__call__).parameters
        arguments = {k: v for k, v in request.build.items() if k != "consistency_check"}
        arguments["model_kwargs"] = {k: arguments.pop(k) for k in list(arguments) if k not in named}
        solving = self._solver_arguments(
            parameters.segments > 1 or bool(self.problem.integer.any())
        )
        with quiet(logging.ERROR, _WARNED):
            _, condition = n.optimize(
                request.snapshots,
                extra_functionality=hook,
                log_to_console=solving.get("output_flag"),
                **arguments,
                **solving,
            )
        n.model.solver_model = None
        if condition != "optimal":
            return Round(Condition(condition))
        whole = solution(n.model)
        x = whole[: len(self.problem.cost)]
        cost = self.sense * n.model.objective.value if point is None else self.problem.objective(x)
        return Round(
            Condition.OPTIMAL, x, cost, conics[0].slack(whole), conics[0].piecewise_error(whole)
        )

    def _require_same_variables(self, m: Model) -> None:
        before, now = (
            {k: v.range for k, v in each.variables.items()} for each in (self.first.m, m)
        )
        if list(before.values()) != list(now.values()):
            raise ValueError(
                "method='paper' calls extra_functionality in every round, and it added other "
                "variables this time. Make it add the same each time, or use method='auto'."
            )

    def price(self, x: np.ndarray) -> str:
        """Make the first pass's model the network's, with `x` as its solution and duals to suit.

        P2's own duals would price its tightened bounds and penalties too. These come from the laws'
        tangents at `x` under the real limits, with integer decisions fixed.
        """
        m, objective = self.first.m, self.first.m.objective.expression
        for law in self.problem.constraints:
            _define_tangent(m, law, x)
        if len(whole := np.flatnonzero(self.problem.integer)):
            curves.add_rows(m, "decisions", [(1.0, whole)], "=", np.round(x[whole]))
            m.variables.relax()
        self._cut_squares(m, x)
        pypsa_compat.set_model(self.request.n, m)
        with quiet(logging.ERROR, _WARNED):
            _, condition = m.solve(**self._solver_arguments(False))
        m.solver_model = None
        if condition == "optimal":
            for _, variable in m.variables.items():
                if variable.range[1] <= len(x):
                    where = variable.labels
                    values = np.where(where.values >= 0, x[where.values], np.nan)
                    variable.solution = xr.DataArray(values, where.coords, where.dims)
            if len(self._squares):
                m.objective = objective
            m.objective.set_value(self.sense * self.problem.objective(x))
        return condition
