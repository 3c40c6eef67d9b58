"""`method="auto"`: build the model once, run the loop on its matrices, and read back."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_hcng.model.gas_model import problem_of
from pypsa_hcng.model.read_back import write_results
from pypsa_hcng.network import pypsa_compat
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import deadline, linopy_bridge
from pypsa_hcng.numerics.programme import Outcome, Problem
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.results import write
from pypsa_hcng.solve import arguments, infeasibility
from pypsa_hcng.solve.bound.search import first_bound
from pypsa_hcng.solve.request import Request, build_model
from pypsa_hcng.solve.search import Solver

logger = logging.getLogger("pypsa_hcng")


def find_dispatch(solver: Solver, problem: Problem, report: Report) -> Outcome:
    """Solve, or explain why that fails. If no cause shows, start where that search ended."""
    request, model, outcome = solver.request, solver.model, solver.solve(problem)
    if outcome.condition == "optimal":
        if deadline.passed():
            report.message = "The time limit ended the search, so a cheaper dispatch may exist."
            logger.warning("%s", report.message)
        return outcome
    if outcome.condition in ("unbounded", "time_limit") or (
        outcome.condition == "iteration_limit" and request.max_rounds
    ):
        report.message = infeasibility.unfinished(model, outcome)
        return outcome
    silent = Solver(replace(request, max_rounds=None), model, lambda **_: None)
    found = infeasibility.explain(model, problem, partial(silent.solve, variant=True))
    if found.retry is not None:
        outcome = solver.solve(found.retry, warm=found.is_dispatch, variant=True)
        if outcome.condition == "optimal":
            return outcome
    proven = found.proven or solver.bound == np.inf
    if found.causes and not proven and model.tracking is None:
        proven = first_bound(model, problem, always=False)[0] == np.inf
    if found.causes or proven:
        report.proven, report.message = proven, infeasibility.verdict(found.causes, proven)
        return Outcome(Condition.INFEASIBLE)
    if deadline.passed():
        outcome = Outcome(Condition.TIME_LIMIT)
    elif outcome.condition == "infeasible_or_unbounded" and found.retry is not None:
        outcome = Outcome(Condition.UNBOUNDED)
    elif outcome.condition.startswith("infeasible"):
        outcome = replace(outcome, condition=Condition.UNKNOWN)
    report.message = infeasibility.unfinished(model, outcome)
    return outcome


def solve(request: Request, view: GasNetworkView, report: Report, log: Callable[..., None]) -> None:
    """Solve, and set the report's condition. Results are written only if it is "optimal"."""
    n = request.n
    model = build_model(request, view, report.seconds)
    arguments.write_problem(request, model)
    problem = problem_of(model)
    report.lap("build")
    solver = Solver(request, model, log)
    outcome = find_dispatch(solver, problem, report)
    report.bound = solver.bound
    if request.warn:
        rounds = set(report.history.get("solver", ())) - {"interior", "line search"}
        arguments.warn_of_unused(
            request, bool(rounds or problem.integer.any() or problem.disjunctions)
        )
    if request.wants_bound and outcome.condition == "optimal" and solver.bound == -np.inf:
        report.bound = first_bound(model, problem, always=True)[0]
    report.lap("solve")
    report.condition = outcome.condition
    if outcome.condition == "optimal":
        linopy_bridge.assign(model.m, problem, outcome.x, outcome.duals)
        with pypsa_compat.keeping_other_snapshots(n):
            pypsa_compat.assign_solution(n)
        n.optimize.assign_duals(request.assign_all_duals)
        pypsa_compat.post_process(n)
        write_results(model, outcome.x)
        write.limit_prices(view, blank=bool(np.isnan(outcome.duals).any()))
