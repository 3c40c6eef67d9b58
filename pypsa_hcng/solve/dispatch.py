"""`method="auto"`: build the model once, run the loop on its matrices, and read back."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from pypsa_hcng.model import build
from pypsa_hcng.model.gas_model import GasModel, problem_of
from pypsa_hcng.model.read_back import write_results
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import backends, integers, linopy_bridge, sqp
from pypsa_hcng.numerics.backends import Backend
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.numerics.programme import Outcome, Problem
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.solve import infeasibility
from pypsa_hcng.solve.request import Request

MAX_ROUNDS = 1000


def build_model(request: Request, view: GasNetworkView, seconds: dict[str, float]) -> GasModel:
    """PyPSA's model, then our hook, then the user's, which can so refer to the pressures."""
    n, began = request.n, perf_counter()
    n.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    arguments = request.build | {"consistency_check": False}
    if not pypsa_compat.create_model(n, request.snapshots, **arguments):
        nothing = labels.add_variable(n.model, "nothing", [0.0], 0.0)
        n.model.objective = expression(n.model, np.ones((1, 1)), nothing[None], "row").sum()
    seconds["pypsa_build"] = perf_counter() - began
    model = build.define_linear_part(view, request.options)
    build.define_laws(model)
    if request.hook is not None:
        request.hook(n, pypsa_compat.modelled_snapshots(n)[1])
    return model


def complete_backend(request: Request) -> Backend:
    """The back end for integer decisions, and the one that says why a programme has no solution."""
    name = request.solver_name or "highs"
    if name not in backends.BACKENDS:
        return backends.Linopy(name, request.solver_options | request.linopy_options)
    named = backends.BACKENDS[name]
    return (named if named.complete else backends.Highs)(request.solver_options)


def _backends(request: Request, problem: Problem) -> list[Backend]:
    """The back ends to try in each round, in order."""
    last, name = complete_backend(request), request.solver_name
    if name not in (None, last.name) and name in backends.BACKENDS:
        return [backends.BACKENDS[name](request.solver_options), last]
    # HiGHS's own method for quadratic costs takes minutes where PIQP takes a second.
    if (name is None and problem.constraints) or (problem.hessian.nnz and last.name == "highs"):
        return [backends.Piqp(), last]
    return [last]


def solve_problem(
    request: Request, problem: Problem, log: Callable[..., None], retry: bool = False
) -> Outcome:
    """Solve with or without integers. A retry starts from a dispatch, and takes no short cut."""
    rounds, interior = request.max_rounds or MAX_ROUNDS, request.solver_name is None and not retry

    def continuous(part: Problem, warm: bool) -> Outcome:
        solvers = _backends(request, part)
        return sqp.solve(part, solvers, rounds, log, warm, interior)

    if problem.integer.any():
        return integers.solve(problem, continuous, complete_backend(request))
    return continuous(problem, retry)


def after_failure(
    request: Request,
    model: GasModel,
    problem: Problem,
    outcome: Outcome,
    report: Report,
    log: Callable[..., None],
) -> Outcome:
    """Explain why there is no solution; but if the search for a cause finds none, start there."""
    if outcome.condition in ("unbounded", "time_limit") or (
        outcome.condition == "iteration_limit" and request.max_rounds
    ):
        report.message = infeasibility.unfinished(model, outcome)
        return outcome
    unhurried = replace(request, max_rounds=None)
    found = infeasibility.explain(
        model, problem, lambda p: solve_problem(unhurried, p, lambda **_: None)
    )
    if found.causes:
        report.message = "\n".join(found.causes)
        return replace(outcome, condition=Condition.INFEASIBLE)
    if found.dispatch is not None:
        outcome = solve_problem(request, replace(problem, start=found.dispatch), log, retry=True)
        if outcome.condition == "optimal":
            return outcome
        if outcome.condition.startswith("infeasible"):
            unbounded = outcome.condition != "infeasible"
            outcome = replace(
                outcome, condition=Condition.UNBOUNDED if unbounded else Condition.UNKNOWN
            )
    report.message = infeasibility.unfinished(model, outcome)
    return outcome


def solve(request: Request, view: GasNetworkView, report: Report, log: Callable[..., None]) -> None:
    """Solve, and set the report's condition. Results are written only if it is "optimal"."""
    n = request.n
    model = build_model(request, view, report.seconds)
    problem = problem_of(model)
    report.lap("build")
    outcome = solve_problem(request, problem, log)
    if outcome.condition != "optimal":
        outcome = after_failure(request, model, problem, outcome, report, log)
    report.lap("solve")
    report.condition = outcome.condition
    if outcome.condition == "optimal":
        linopy_bridge.assign(model.m, problem, outcome.x, outcome.duals)
        with pypsa_compat.keeping_other_snapshots(n):
            n.optimize.assign_solution()
        n.optimize.assign_duals(request.assign_all_duals)
        pypsa_compat.post_process(n)
        write_results(model, outcome.x)
