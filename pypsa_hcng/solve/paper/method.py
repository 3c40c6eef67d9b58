"""The algorithm of Figure 7: P1, then P2 with a rising penalty and tightening bounds."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from pypsa_hcng.components.grid import Grid
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.paper.frame import Box, Frame, refuse_other_laws, refuse_tracking
from pypsa_hcng.physics import tolerances
from pypsa_hcng.results import write
from pypsa_hcng.results.dispatch import write_results
from pypsa_hcng.solve import auto
from pypsa_hcng.solve.paper.parameters import MAX_ROUNDS, parameters_of
from pypsa_hcng.solve.paper.programmes import Programmes, Round
from pypsa_hcng.solve.problem import Problem, problem_of
from pypsa_hcng.solve.report import Report
from pypsa_hcng.solve.request import Request

logger = logging.getLogger("pypsa_hcng")

#: The share of the check's tolerances that is allowed here; a pipe's balance sums two errors.
_RESIDUAL = 0.3
#: A result that costs this share more than the first pass draws a warning.
_DEARER = 5e-3
_LEAST_EPSILON = 1e-6


def _directions(model: GasModel, x: np.ndarray) -> np.ndarray:
    """The sign of each flow. An idle pipe goes by the order of its buses, not how it was drawn."""
    pipes, flow = model.grid.pipes, x[model.flow]
    usual = np.where(pipes.bus("bus0") < pipes.bus("bus1"), 1.0, -1.0)
    idle = np.abs(flow) < 0.01 * tolerances.balance(model.scales.throughput)
    return np.where(idle, usual, np.sign(flow))


def _residual(problem: Problem, x: np.ndarray) -> float:
    """The worst error of the exact laws, in tolerances of the check."""
    errors = [np.abs(law.residual(x) / law.tolerance(x)).max() for law in problem.laws]
    return tolerances.SOLVER_MARGIN * float(max(errors))


def _tightened(frame: Frame, x: np.ndarray, epsilon: float) -> Box:
    """(70), within the real limits."""
    pressure = np.clip(x[frame.pressure], *frame.limits)
    return Box(*(np.clip(pressure * (1 + side * epsilon), *frame.limits) for side in (-1, 1)))


def _next_epsilon(
    epsilon: float, gap1: float, slack: float, error: float, programmes: Programmes
) -> float:
    p = programmes.parameters
    factor = 0.2 if gap1 < 10 * p.delta1 else 0.5
    if slack > p.delta2:
        factor = max(factor, 0.5 if epsilon > 0.03 else 0.8)
    return max(min(max(factor * epsilon, 3 * error), 0.8 * epsilon), _LEAST_EPSILON)


def _iterate(
    programmes: Programmes, directions: np.ndarray, report: Report, log: Callable[..., None]
) -> Round:
    """Return the first round that meets every criterion, or one with the reason for giving up."""
    p, problem, frame = programmes.parameters, programmes.problem, Frame(programmes.first)
    most = programmes.request.max_rounds or MAX_ROUNDS

    def record(model: str, result: Round, gap1: float, kappa: float, epsilon: float) -> float:
        residual = _residual(problem, result.x) if len(result.x) else np.nan
        log(
            model=model if len(result.x) else f"{model} ({result.condition})",
            cost=programmes.sense * result.cost,
            gap1=gap1,
            gap2=result.slack if model == "P2" else np.nan,
            gap3=result.piecewise_error,
            residual=residual,
            kappa=kappa,
            epsilon=epsilon,
            seconds=perf_counter() - began,
        )
        return residual

    began = perf_counter()
    last = programmes.solve_round(directions, frame.limits)
    residual = record("P1", last, np.nan, np.nan, np.nan)
    if last.condition != "optimal":
        report.message = f"The relaxation P1 ended as {last.condition}."
        return last
    gross = max(float(np.abs(problem.cost) @ np.abs(last.x)), abs(last.cost)) or 1.0
    unit = gross / frame.grid.steps.size
    kappa, epsilon, widening, gap1 = p.kappa, p.scheduled(1) or p.epsilon, 1.0, np.nan
    for k in range(1, most + 1):
        began, penalty = perf_counter(), kappa * unit
        epsilon = (p.scheduled(k) or epsilon) * widening
        result = programmes.solve_round(
            directions, _tightened(frame, last.x, epsilon), last.x, penalty
        )
        if result.condition != "optimal":
            record("P2", result, np.nan, kappa, epsilon)
            if "infeasible" not in result.condition and result.condition != "unknown":
                report.message = f"Round {k} of P2 ended as {result.condition}."
                return result
            widening = 4 * (widening if callable(p.epsilon) else 1)
            continue
        before, now = (each.cost + penalty * each.slack for each in (last, result))
        gap1 = abs(before - now) / max(abs(before), 1e-3 * gross)
        residual, last, widening = record("P2", result, gap1, kappa, epsilon), result, 1.0
        gaps = gap1 <= p.delta1 and last.slack <= p.delta2 and last.piecewise_error <= p.delta3
        if gaps and residual <= _RESIDUAL:
            return last
        kappa = min(p.mu * kappa, p.kappa_max)
        epsilon = _next_epsilon(epsilon, gap1, last.slack, last.piecewise_error, programmes)
    report.message = (
        f"After {most} rounds of P2, GAP1 is {gap1:.3g} (delta1 {p.delta1:g}), GAP2 "
        f"{last.slack:.3g} (delta2 {p.delta2:g}) and GAP3 {last.piecewise_error:.3g} (delta3 "
        f"{p.delta3:g}), and the exact laws are off by {residual:.3g} tolerances. Raise max_rounds, "
        "or use method='auto', which solves this network."
    )
    return Round("iteration_limit")


def solve(request: Request, grid: Grid, report: Report, log: Callable[..., None]) -> None:
    """Solve, and set the report's condition. Results hold only if it is "optimal"."""
    n, began = request.n, perf_counter()
    parameters = parameters_of(request.paper_options)
    refuse_tracking(request.options)
    if request.solver_name == "piqp":
        raise ValueError(
            "solver_name is 'piqp', which n.optimize lacks: use 'highs' with method='paper'."
        )
    model = auto.build_model(request, grid, report.seconds)
    refuse_other_laws(model)
    problem = problem_of(model)
    programmes = Programmes(request, parameters, model, problem)
    built = perf_counter()
    first = auto.solve_problem(replace(request, max_rounds=None), problem, lambda **_: None)
    with write.keeping_other_snapshots(n):
        if first.condition != "optimal":
            result = Round(first.condition)
            report.message = (
                f"The first pass, which finds the flow directions, ended as {first.condition}. "
                "Solve with method='auto' to learn why."
            )
        else:
            result = _iterate(programmes, _directions(model, first.x), report, log)
        report.condition = result.condition
        if report.condition == "optimal":
            report.condition = programmes.price(result.x)
            if report.condition != "optimal":
                report.message = f"The solve that gives the prices ended as {report.condition}."
        report.seconds |= {"build": built - began, "solve": perf_counter() - built}
        if report.condition != "optimal":
            return
        n.optimize.assign_solution()
    n.optimize.assign_duals(request.assign_all_duals)
    n.optimize.post_processing()
    write_results(model, result.x)
