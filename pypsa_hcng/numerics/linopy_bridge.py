"""Between linopy's models and our programmes. A variable's label is its column."""

from typing import Any

import linopy
import numpy as np
import xarray as xr
from linopy import LinearExpression, Model
from linopy.constants import TERM_DIM, Result
from scipy import sparse

from pypsa_hcng.numerics.programme import NonlinearConstraint, Problem


def expression(
    m: Model, coefficients: np.ndarray, labels: np.ndarray, dim: str
) -> LinearExpression:
    """An expression from (row, term) arrays."""
    labels = np.where(coefficients == 0, -1, labels)
    data = {"coeffs": ((dim, TERM_DIM), coefficients), "vars": ((dim, TERM_DIM), labels)}
    return LinearExpression(xr.Dataset(data, {dim: np.arange(len(labels))}), m)


def _label_count(container: Any) -> int:
    return max((item.range[1] for _, item in container.items()), default=0)


def sense_of(m: Model) -> float:
    """The factor that turns a model's objective into a cost to minimise."""
    return -1.0 if m.objective.sense == "max" else 1.0


def read_problem(m: Model, constraints: list[NonlinearConstraint]) -> Problem:
    """Read a model's matrices once. The first guess is zero, and no step is limited."""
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

    sense = sense_of(m)
    hessian = sparse.csr_array((size, size))
    if matrices.Q is not None:
        q = matrices.Q.tocoo()
        hessian = sparse.csr_array((sense * q.data, (columns[q.row], columns[q.col])), (size, size))
    return Problem(
        cost=sense * spread(matrices.c),
        hessian=hessian,
        matrix=widen(matrices.A),
        row_low=np.where((matrices.sense == "<") | np.isnan(matrices.b), -np.inf, matrices.b),
        row_high=np.where((matrices.sense == ">") | np.isnan(matrices.b), np.inf, matrices.b),
        low=spread(matrices.lb),
        high=spread(matrices.ub),
        integer=spread(matrices.vtypes != "C"),
        start=np.zeros(size),
        step_scale=np.full(size, np.inf),
        constraints=constraints,
        row_labels=matrices.clabels,
    )


def assign(m: Model, problem: Problem, x: np.ndarray, duals: np.ndarray) -> None:
    """Hand a solution to the linopy model, as its own solvers do."""
    sense = sense_of(m)
    primal = np.full(len(x), np.nan)
    active = m.variables.label_index.vlabels
    primal[active] = x[active]
    dual = np.full(_label_count(m.constraints), np.nan)
    dual[problem.row_labels] = sense * duals
    solution = linopy.constants.Solution(primal, dual, sense * problem.objective(x))
    m.assign_result(Result(linopy.constants.Status.from_termination_condition("optimal"), solution))


def solution(m: Model) -> np.ndarray:
    """The values of a solved model's variables, by label."""
    x = np.zeros(_label_count(m.variables))
    for _, variable in m.variables.items():
        x[slice(*variable.range)] = np.nan_to_num(variable.solution.values).ravel()
    return x
