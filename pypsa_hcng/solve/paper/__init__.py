"""The algorithm of Figure 7: P1, then P2 with a rising penalty and tightening bounds.

Each row of the report has the round's cost without the penalty, its three gaps (68), (69) and (71),
and its `residual` in tolerances of the check, which must reach 0.3. A P2 without a solution is
tried again with a four times larger ε.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np

from pypsa_hcng.model.gas_model import GasModel, problem_of
from pypsa_hcng.model.read_back import write_results
from pypsa_hcng.network import pypsa_compat
from pypsa_hcng.network.report import Report
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.programme import Problem
from pypsa_hcng.numerics.status import Condition
from pypsa_hcng.physics import tolerances
from pypsa_hcng.results import write
from pypsa_hcng.solve.dispatch import find_dispatch
from pypsa_hcng.solve.paper.formulations import (
    PipeIndex,
    PressureBounds,
    refuse_other_laws,
    refuse_tracking,
)
from pypsa_hcng.solve.paper.programmes import (
    MAX_ROUNDS,
    Parameters,
    Programmes,
    Round,
    parameters_of,
)
from pypsa_hcng.solve.request import Request, build_model
from pypsa_hcng.solve.search import Solver

logger = logging.getLogger("pypsa_hcng")

#: The share of the check's tolerances that is allowed here; a pipe's balance sums two errors.
_RESIDUAL = 0.3
#: A result that costs this share more than the first pass draws a warning.
_DEARER = 5e-3
_LEAST_EPSILON = 1e-6
#: An ε that leaves the pressures room to work off slack.
_ROOMY = 0.1
#: In typical pressure drops.
_MUCH_SLACK = 0.1
_OTHERWISE = "The first pass found a dispatch, which method='auto' returns."

Log = Callable[..., None]


def _directions(model: GasModel, x: np.ndarray) -> np.ndarray:
    """The sign of each flow. An idle pipe goes by the order of its buses, not how it was drawn."""
    pipes, flow = model.view.pipes, x[model.flow]
    usual = np.where(pipes.bus("bus0") < pipes.bus("bus1"), 1.0, -1.0)
    idle = np.abs(flow) < 0.01 * tolerances.balance(model.scales.throughput)
    return np.where(idle, usual, np.sign(flow))


def _residual(problem: Problem, x: np.ndarray) -> float:
    """The worst error of the exact laws, in tolerances of the check."""
    errors = [np.abs(law.residual(x) / law.tolerance(x)).max() for law in problem.constraints]
    return tolerances.SOLVER_MARGIN * float(max(errors, default=0))


def _record(
    log: Log, programmes: Programmes, model: str, result: Round, began: float, **known: float
) -> float:
    """Log a round, with NaN for what it lacks, and return its residual."""
    solved = result.condition == "optimal"
    residual = _residual(programmes.problem, result.x) if solved else np.nan
    figures = {
        "model": model if solved else f"{model} ({result.condition})",
        "cost": programmes.sense * result.cost,
        "gap1": np.nan,
        "gap2": result.slack,
        "gap3": result.piecewise_error,
        "residual": residual,
        "kappa": np.nan,
        "epsilon": np.nan,
        "seconds": perf_counter() - began,
    }
    log(**(figures | known))
    return residual


def _tightened(pipes: PipeIndex, x: np.ndarray, epsilon: float) -> PressureBounds:
    """(70), within the real limits."""
    pressure = np.clip(x[pipes.pressure], *pipes.limits)
    return PressureBounds(
        *(np.clip(pressure * (1 + side * epsilon), *pipes.limits) for side in (-1, 1))
    )


def _next_epsilon(epsilon: float, gap1: float, last: Round, p: Parameters) -> float:
    """Tighten slowly while slack remains: narrow bounds would keep it from being worked off."""
    if last.slack > _MUCH_SLACK:
        return max(0.6 * epsilon, min(0.9 * epsilon, _ROOMY), _LEAST_EPSILON)
    factor = 0.7 if last.slack > p.delta2 else 0.2 if gap1 < 10 * p.delta1 else 0.5
    # The bounds must leave room to undo the last piecewise error.
    return max(factor * epsilon, min(3 * last.piecewise_error, 0.8 * epsilon), _LEAST_EPSILON)


def _iterate(programmes: Programmes, directions: np.ndarray, report: Report, log: Log) -> Round:
    """Return the first round that meets every criterion, or one with the reason for giving up."""
    p, problem, pipes = programmes.parameters, programmes.problem, PipeIndex(programmes.first)
    most, began = programmes.request.max_rounds or MAX_ROUNDS, perf_counter()
    last = programmes.solve_round(directions, pipes.limits)
    residual = _record(log, programmes, "P1", last, began, gap2=np.nan)
    if last.condition != "optimal":
        report.message = f"The relaxation P1 ended as {last.condition}. {_OTHERWISE}"
        return last
    gross = max(float(np.abs(problem.cost) @ np.abs(last.x)), abs(last.cost)) or 1.0
    kappa, epsilon, widening, gap1 = p.kappa, 0.0 if callable(p.epsilon) else p.epsilon, 1, np.nan
    for k in range(1, most + 1):
        if deadline.passed():
            report.message = f"The time limit was reached before round {k} of P2. {_OTHERWISE}"
            return Round(Condition.TIME_LIMIT)
        began, penalty = perf_counter(), kappa * gross / len(pipes.flow)
        epsilon = p.scheduled(k) or epsilon
        used = {"kappa": kappa, "epsilon": min(epsilon * widening, 1.0)}
        box = _tightened(pipes, last.x, used["epsilon"])
        result = programmes.solve_round(directions, box, last.x, penalty)
        if result.condition != "optimal":
            _record(log, programmes, "P2", result, began, **used)
            too_tight = result.condition.startswith(("infeasible", "unknown"))
            if not too_tight or used["epsilon"] == 1:
                report.message = f"Round {k} of P2 ended as {result.condition}. {_OTHERWISE}"
                # The first pass has shown that the network itself is feasible.
                return Round(Condition.UNKNOWN) if too_tight else result
            widening *= 4
            continue
        # Slack that a high penalty does not remove is held there by the bounds.
        trapped = k > 1 and kappa >= 1 and result.slack > max(p.delta2, last.slack / 2)
        before, now = (each.cost + penalty * each.slack for each in (last, result))
        gap1, last, widening = abs(before - now) / max(abs(before), 1e-3 * gross), result, 1
        residual = _record(log, programmes, "P2", last, began, gap1=gap1, **used)
        gaps = gap1 <= p.delta1 and last.slack <= p.delta2 and last.piecewise_error <= p.delta3
        if gaps and residual <= _RESIDUAL:
            return last
        kappa = min(p.mu * kappa, p.kappa_max)
        epsilon = _next_epsilon(used["epsilon"], gap1, last, p)
        if trapped:
            epsilon = max(epsilon, min(4 * used["epsilon"], _ROOMY))
    report.message = (
        f"After round {most} of P2, GAP1 is {gap1:.3g} (delta1 {p.delta1:g}), GAP2 "
        f"{last.slack:.3g} (delta2 {p.delta2:g}) and GAP3 {last.piecewise_error:.3g} (delta3 "
        f"{p.delta3:g}), and the exact laws are off by {residual:.3g} tolerances. Raise "
        f"max_rounds or kappa_max. {_OTHERWISE}"
    )
    return Round(Condition.ITERATION_LIMIT)


def _search(programmes: Programmes, report: Report, log: Log) -> Round:
    """Take the flow directions from the default method, and nothing else; then iterate."""
    model, problem, began = programmes.first, programmes.problem, perf_counter()
    request = replace(programmes.request, max_rounds=None)
    first = find_dispatch(Solver(request, model, lambda **_: None), problem, report)
    if first.condition != "optimal":
        return Round(first.condition)
    known = problem.objective(first.x)
    if not problem.constraints:  # without pipes, P1 is the problem that has just been solved
        result = Round(Condition.OPTIMAL, first.x, known, 0.0, 0.0)
        _record(log, programmes, "P1", result, began, gap1=0.0)
        return result
    result = _iterate(programmes, _directions(model, first.x), report, log)
    if result.cost - known > _DEARER * abs(known) + 1e-6:
        report.message = (
            f"The dispatch meets the exact equations, but costs {result.cost - known:,.2f} more "
            f"than the {known:,.2f} of method='auto'. A lower kappa or mu may close the gap."
        )
        logger.warning("%s", report.message)
    return result


def solve(request: Request, view: GasNetworkView, report: Report, log: Log) -> None:
    """Solve, and set the report's condition. Results hold only if it is "optimal"."""
    n = request.n
    parameters = parameters_of(request.paper_options)
    refuse_tracking(request.options)
    if request.solver_name == "piqp":
        raise ValueError("solver_name is 'piqp', which method='paper' cannot call: use 'highs'.")
    model = build_model(request, view, report.seconds)
    refuse_other_laws(model)
    if "HCNG-nothing" in model.m.variables:
        raise ValueError("method='paper' needs a cost: give a Generator a marginal_cost.")
    programmes = Programmes(request, parameters, model, problem_of(model))
    report.lap("build")
    with pypsa_compat.keeping_other_snapshots(n):
        result = _search(programmes, report, log)
        report.condition = result.condition
        if report.condition == "optimal" and (ending := programmes.price(result.x)) != "optimal":
            report.condition = Condition.TIME_LIMIT if ending == "time_limit" else Condition.UNKNOWN
            report.message = f"The solve that gives the prices ended as {ending}. {_OTHERWISE}"
        report.lap("solve")
        if report.condition != "optimal":
            return
        pypsa_compat.assign_solution(n)
    n.optimize.assign_duals(request.assign_all_duals)
    n.optimize.post_processing()
    write_results(model, result.x)
    write.limit_prices(view)
