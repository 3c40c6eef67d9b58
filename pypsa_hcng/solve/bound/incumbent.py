"""The network's results as a point of the problem, if they are one."""

import numpy as np

from pypsa_hcng.kinds.pipeline import content_at
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.numerics.backends import Highs
from pypsa_hcng.numerics.problem import Problem
from pypsa_hcng.numerics.programme import LinearRows, linear_programme
from pypsa_hcng.physics import tolerances
from pypsa_hcng.results.check import check
from pypsa_hcng.solve.request import Request

#: The results that hold the variables whose own name is not a result's.
_RESULT_OF = {"Line-s": "p0", "Transformer-s": "p0", "Link-p": "p0"}
_SLIGHT = 1e-6


class NoDispatch(Exception):
    """Says why the results are no dispatch of this problem."""


def _results(request: Request, model: GasModel, size: int) -> np.ndarray:
    """The value of each variable that has a result, and NaN for the others."""
    view, x = request.view(), np.full(size + 1, np.nan)  # the last place takes the label -1
    outputs = {c.name: c.defaults.default[c.defaults.status == "Output"] for c in view.n.components}
    for name, variable in model.m.variables.items():
        component, _, attribute = name.partition("-")
        result = _RESULT_OF.get(name, attribute + "_opt" * ("snapshot" not in variable.dims))
        regular = set(variable.dims) - {"scenario", "snapshot"} == {"name"}
        if regular and result in outputs.get(component, ()):
            rows = view.rows(component)
            # Files leave out the series that have their default throughout.
            values = np.nan_to_num(rows[result], nan=outputs[component][result])
            x[model.labels(name, rows.names)] = values
    if len(view.buses):
        x[model.pressure] = view.buses["pressure"]
        storage = model.options.storage(view)
        if storage == "steady":
            x[model.content] = 0.0
        elif storage == "given" and model.start_content.size:
            x[model.start_pressure] = start = model.options.start_pressure(view)
            content = content_at(view.pipes, start, view.steps.first)
            x[model.start_content] = view.at_both_ends(content)
    return x[:-1]


def _completed(problem: Problem, x: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Give the variables without a result their cheapest values that meet the rows."""
    unknown, x = np.isnan(x), np.nan_to_num(x)
    activity, matrix = problem.matrix @ x, problem.matrix[:, unknown]
    rows = LinearRows(
        matrix, problem.row_low - activity - allowed, problem.row_high - activity + allowed
    )
    has_unknown = np.diff(matrix.indptr) > 0
    met = ((rows.low <= 0) & (rows.high >= 0))[~has_unknown].all()
    if met and unknown.any():
        columns = (part[unknown] for part in (problem.low, problem.high, problem.integer))
        rows = rows.take(np.flatnonzero(has_unknown))
        found = Highs().solve(linear_programme(problem.cost[unknown], rows, *columns))
        met = found.condition == "optimal"
        x[unknown] = found.values if met else 0.0
    room = _SLIGHT * (1 + np.abs(x))
    if not met or ((x < problem.low - room) | (x > problem.high + room)).any():
        raise NoDispatch("the results break a limit or a balance of the network as it is now")
    return x


def dispatch_of(request: Request, model: GasModel, problem: Problem, cost: float) -> np.ndarray:
    """The results by label, if they pass the check, meet every row, and have this cost."""
    verdict = check(request.view(), request.options)
    if not verdict:
        raise NoDispatch(f"the results fail the check: {verdict.failures()[0]}")
    x = _results(request, model, len(problem.cost))
    x = np.where(np.isnan(x) & (problem.low == problem.high), problem.low, x)
    sizes, weights = np.abs(np.nan_to_num(x)), abs(problem.matrix)
    error = _SLIGHT * sizes
    if (stored := model.content >= 0).any():
        # Reported line pack is that of the pressures, so it differs from the solver's.
        hours = model.view.steps.hours.max()
        error[model.content[stored]] += tolerances.balance(model.scales.throughput) * hours
    x = _completed(problem, x, weights @ error + _SLIGHT * (1 + np.quantile(sizes, 0.9) / 10))
    now = problem.objective(x)
    if abs(now - cost) > 10 * _SLIGHT * (np.abs(problem.cost) @ np.abs(x) + abs(cost) + 1):
        raise NoDispatch(f"the results cost {now:.10g} now, while n.objective is {cost:.10g}")
    return x
