"""The whole optimisation problem as matrices, with its nonlinear laws."""

from dataclasses import dataclass, field

import numpy as np
from linopy import Model
from linopy.constants import Result, Solution, Status
from scipy import sparse

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.numerics.constraints import NonlinearConstraint


@dataclass
class Problem:
    """Minimise `cost·x + x·quadratic·x / 2` with `row_low <= matrix x <= row_high` and the laws.

    Columns are linopy's variable labels. `step_scale` is finite for the variables that enter a law
    nonlinearly.
    """

    cost: np.ndarray
    quadratic: sparse.csr_array
    matrix: sparse.csr_array
    row_low: np.ndarray
    row_high: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integer: np.ndarray
    start: np.ndarray
    step_scale: np.ndarray
    laws: list[NonlinearConstraint]
    #: linopy's constraint label of each row.
    row_labels: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def objective(self, x: np.ndarray) -> float:
        return float(self.cost @ x + x @ (self.quadratic @ x) / 2)


def _label_count(container: object) -> int:
    return max((item.range[1] for _, item in container.items()), default=0)  # type: ignore[attr-defined]


def problem_of(model: GasModel) -> Problem:
    """Read the linopy model once; the rounds then work on these matrices."""
    m = model.m
    if m.variables.sos:
        m.reformulate_sos_constraints()
    matrices, size = m.matrices, _label_count(m.variables)
    if (matrices.vtypes == "S").any() or matrices.indicator_A is not None:
        raise ValueError(
            "Semi-continuous variables and indicator constraints cannot be combined with "
            "n.hcng.optimize: state them with binary variables."
        )
    columns = matrices.vlabels

    def spread(values: np.ndarray) -> np.ndarray:
        full = np.zeros(size, values.dtype)
        full[columns] = values
        return full

    def widen(part: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(
            (part.data, columns[part.indices], part.indptr), (part.shape[0], size)
        )

    sense = -1.0 if m.objective.sense == "max" else 1.0
    quadratic = sparse.csr_array((size, size))
    if matrices.Q is not None:
        q = matrices.Q.tocoo()
        quadratic = sparse.csr_array(
            (sense * q.data, (columns[q.row], columns[q.col])), (size, size)
        )
    start, step_scale = np.zeros(size), np.full(size, np.inf)
    for labels, guess, step in model.hints:
        used = labels >= 0
        start[labels[used]] = np.broadcast_to(guess, labels.shape)[used]
        step_scale[labels[used]] = np.broadcast_to(step, labels.shape)[used]
    for component, level in (("Store", "e"), ("StorageUnit", "state_of_charge")):
        rows = model.view.rows(component)
        held = model.labels(f"{component}-{level}", rows.names)
        start[held[held >= 0]] = rows[f"{level}_initial"][held >= 0]
    return Problem(
        cost=sense * spread(matrices.c),
        quadratic=quadratic,
        matrix=widen(matrices.A),
        row_low=np.where((matrices.sense == "<") | np.isnan(matrices.b), -np.inf, matrices.b),
        row_high=np.where((matrices.sense == ">") | np.isnan(matrices.b), np.inf, matrices.b),
        low=spread(matrices.lb),
        high=spread(matrices.ub),
        integer=spread(matrices.vtypes != "C"),
        start=start,
        step_scale=step_scale,
        laws=model.laws,
        row_labels=matrices.clabels,
    )


def assign(m: Model, problem: Problem, x: np.ndarray, duals: np.ndarray) -> None:
    """Hand a solution to the linopy model, as its own solvers do."""
    sense = -1.0 if m.objective.sense == "max" else 1.0
    primal = np.full(len(x), np.nan)
    active = m.variables.label_index.vlabels
    primal[active] = x[active]
    dual = np.full(_label_count(m.constraints), np.nan)
    dual[problem.row_labels] = sense * duals
    solution = Solution(primal, dual, sense * problem.objective(x))
    m.assign_result(Result(Status.from_termination_condition("optimal"), solution))
