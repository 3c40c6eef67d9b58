"""linopy variables and constraints as arrays of labels, which is fast at any size.

A label is a variable's position in the model; -1 stands for none.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model
from linopy.config import LinopySemanticsWarning

from pypsa_hcng.network import pypsa_compat
from pypsa_hcng.network.view import Rows, Steps
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.numerics.programme import LinearTerm


def arrange(labels: xr.DataArray, steps: Steps, names: pd.Index) -> np.ndarray:
    """Labels of a PyPSA variable or constraint as a (step, name) array."""
    dims = ("scenario", "snapshot", "name")
    cube = labels.variable.set_dims(dims).transpose(*dims).values
    cube = np.broadcast_to(cube, (steps.repeats, len(steps.snapshots), cube.shape[2]))
    where = labels.indexes["name"].get_indexer(names)
    padded = np.concatenate([cube, np.full((*cube.shape[:2], 1), -1)], axis=2)
    return padded[:, :, where].reshape(steps.size, len(names))


def variable(m: Model, name: str, steps: Steps, names: pd.Index) -> np.ndarray:
    """Labels of the named rows of one of PyPSA's variables, repeated over steps if static."""
    if name not in m.variables or not len(names):
        return np.full((steps.size, len(names)), -1)
    return arrange(m.variables[name].labels, steps, names)


def add_result_variable(
    m: Model, name: str, steps: Steps, names: pd.Index, lower: Array, upper: Array
) -> np.ndarray:
    """Add a (snapshot, name) variable. PyPSA writes "Bus-x" to `n.buses_t.x`."""
    timed = next(v.labels for _, v in m.variables.items() if "snapshot" in v.dims)
    snapshot = timed["snapshot"].coords
    scenario = {} if steps.scenarios is None else {"scenario": steps.scenarios.to_numpy()}
    dims = [*scenario, "snapshot", "name"]
    shape = [steps.repeats] * len(scenario) + [len(steps.snapshots), len(names)]
    bounds = [
        xr.DataArray(np.broadcast_to(b, (steps.size, len(names))).reshape(shape), dims=dims)
        .assign_coords(snapshot)
        .assign_coords(name=names.rename("name"), **scenario)
        for b in (lower, upper)
    ]
    # linopy warns of the MultiIndex that PyPSA itself has chosen for investment periods.
    with warnings.catch_warnings(action="ignore", category=LinopySemanticsWarning):
        return arrange(m.add_variables(*bounds, name=name).labels, steps, names)


def add_timed_variable(
    m: Model, name: str, rows: Rows, where: np.ndarray, low: float
) -> np.ndarray:
    """Add a variable from `low` up for some (step, row), whose cost belongs to its snapshot."""
    result, used = np.full(where.shape, -1), where.any(axis=0)
    bounds = (np.where(where[:, used], end, 0.0) for end in (low, np.inf))
    steps, names = rows.view.steps, rows.names[used]
    result[:, used] = add_result_variable(m, f"HCNG-{name}", steps, names, *bounds)
    return np.where(where, result, -1)


def add_variable(m: Model, name: str, lower: Array, upper: Array, **kind: bool) -> np.ndarray:
    """Add an auxiliary variable in the shape of its bounds. PyPSA does not read it back."""
    lower, upper = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    if not lower.size:
        return np.zeros(lower.shape, int)
    coords = {f"{name}_index": np.arange(lower.size)}
    bounds = [xr.DataArray(b.ravel(), coords) for b in (lower, upper)]
    return m.add_variables(*bounds, name=f"HCNG-{name}", **kind).labels.values.reshape(lower.shape)


def add_rows(
    m: Model, name: str, terms: Sequence[LinearTerm], sign: Array, rhs: Array, where: Array = True
) -> None:
    """Add the constraints `Σ coefficient · variable  sign  rhs` wherever `where` holds."""
    *parts, sign, rhs, where = np.broadcast_arrays(
        *(part for term in terms for part in term), sign, rhs, where
    )
    if where.any():
        coefficients = np.stack([part[where] for part in parts[::2]], axis=1).astype(float)
        labels = np.stack([part[where] for part in parts[1::2]], axis=1)
        lhs = expression(m, coefficients, labels, dim := f"{name}_row")
        sign, rhs = (xr.DataArray(x[where], {dim: lhs.indexes[dim]}) for x in (sign, rhs))
        m.add_constraints(lhs, sign, rhs.astype(float), name=f"HCNG-{name}")


def add_cost(m: Model, coefficients: Array, labels: np.ndarray) -> None:
    """Add `Σ coefficient · variable` to the objective."""
    coefficients, labels = np.broadcast_arrays(coefficients, labels)
    used = (coefficients != 0) & (labels >= 0)
    if used.any():
        cost = expression(m, coefficients[used][None].astype(float), labels[used][None], "cost")
        m.objective = m.objective.expression + cost.sum()


def positions(data: xr.Dataset, steps: Steps, names: pd.Index) -> np.ndarray:
    """Flat positions in a constraint's `rhs` of the (step, name) rows, or -1."""
    rhs = data["rhs"]
    return arrange(rhs.copy(data=np.arange(rhs.size).reshape(rhs.shape)), steps, names)


def set_rhs(
    m: Model, name: str, steps: Steps, names: pd.Index, values: Array, where: Array = True
) -> None:
    """Replace the right-hand side of some rows of one of PyPSA's constraints."""
    if name in m.constraints and len(names):
        data = pypsa_compat.editable(m, name)
        at = positions(data, steps, names)
        used = (at >= 0) & where
        data["rhs"].values.reshape(-1)[at[used]] = np.broadcast_to(values, at.shape)[used]


def balances(m: Model, steps: Steps, buses: pd.Index) -> np.ndarray:
    """The (step, bus) constraint labels of the nodal balances, or -1."""
    found = np.full((steps.size, len(buses)), -1)
    for name, constraint in m.constraints.items():
        if name.startswith("Bus") and name.endswith("nodal_balance"):
            found = np.maximum(found, arrange(constraint.labels, steps, buses))
    return found


def of(m: Model, rows: Rows, name: str, suffix: str = "") -> np.ndarray:
    """(step, row) labels of one of the rows' variables, such as "p", or of their companions'."""
    names = rows.names + suffix if suffix else rows.names
    return variable(m, f"{rows.component}-{name}", rows.view.steps, names)


def capacity(m: Model, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `p_nom` as a constant plus a variable, one of which is 0 or -1."""
    built = of(m, rows, "p_nom")
    return np.where(built < 0, rows["p_nom"], 0.0), built
