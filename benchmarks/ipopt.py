"""The exact nonlinear programme for IPOPT, through CasADi.

IPOPT is handed the linear part ready-made and presolved, which is not timed. The gas laws are
written again here. Variables, rows and cost are scaled to about 1, flows are bounded by what the
pressure limits allow, derivatives are exact, and the first guess is the one that we start from.
"""

from dataclasses import dataclass
from time import perf_counter

import casadi as ca
import numpy as np
from scipy import sparse

from pypsa_hcng.kinds.pipeline import flow_between, geometry_of
from pypsa_hcng.model.gas_model import problem_of
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.physics import laws
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.solve.request import build_model, request_of


@dataclass
class Result:
    status: str
    cost: float
    iterations: int
    build: float
    solve: float
    x: np.ndarray


def matrix(values):
    return ca.DM(sparse.csc_matrix(values))


def pick(x, labels):
    return x[np.ravel(labels).tolist()]


def potential(p, alpha, beta):
    if abs(alpha) < 1e-6:
        return p**2 / beta - 2 * alpha * p**3 / (3 * beta**2)
    return 2 * (p / alpha - beta / alpha**2 * ca.log(1 + alpha * p / beta))


def fixed_blend_laws(model, x):
    """The pipe law and line pack of level pipes with a constant friction factor, scaled."""
    view, fluid, scales = model.view, model.view.fluid, model.scales
    pipe, ends = geometry_of(view.pipes), [view.pipes.bus(end) for end in ("bus0", "bus1")]
    assert {law.name for law in model.constraints} <= {"pipe law", "line pack"}
    assert not np.isnan(pipe.friction).any() and not pipe.rise.any() and view.pipes.active.all()
    rt = 8.314462618 * fluid.temperature / fluid.molar_mass
    resistance = pipe.friction * pipe.length * rt / (pipe.diameter * pipe.area**2 * fluid.lhv**2)
    pressure, flow = pick(x, model.pressure), pick(x, model.flow)
    place = np.arange(model.pressure.size).reshape(model.pressure.shape)
    phi = potential(pressure, fluid.alpha, fluid.beta)
    fall = pick(phi, place[:, ends[0]]) - pick(phi, place[:, ends[1]])
    unit = (2 * scales.level * scales.drop)[:, ends[0]].ravel()
    rows = [(fall - flow * ca.fabs(flow) * resistance.ravel() / 1e10) / unit]
    if model.options.storage(view) == "cyclic":
        mean = (pick(pressure, place[:, ends[0]]) + pick(pressure, place[:, ends[1]])) / 2
        volume = (pipe.area * pipe.length * 1e5 / rt * fluid.lhv / 3600).ravel()
        content = mean * volume / (fluid.alpha * mean + fluid.beta)
        at = np.concatenate([place[:, end].ravel() for end in ends])
        halves = sparse.csr_array(
            (np.full(len(at), 0.5), (at, np.tile(np.arange(model.flow.size), 2))),
            (place.size, model.flow.size),
        )[np.flatnonzero(model.content >= 0)]
        stored = pick(x, model.content[model.content >= 0])
        rows.append((ca.mtimes(matrix(halves), content) - stored) / (scales.throughput / 10))
    return ca.vertcat(*rows)


def _bound_flows(model, low, high):
    view = model.view
    least, most = view.pressure_bounds
    a, b = view.pipes.bus("bus0"), view.pipes.bus("bus1")
    for bound, keep, p0, p1 in ((low, np.maximum, least, most), (high, np.minimum, most, least)):
        limit = 1.2 * flow_between(p0[:, a], p1[:, b], geometry_of(view.pipes), view.fluid)
        bound[model.flow] = keep(bound[model.flow], np.where(limit * (p0 - p1)[:, a] > 0, limit, 0))


def solve(n, equations=fixed_blend_laws, clock=perf_counter, start=None, settings=None, **options):
    """Solve a network; `equations(model, x)` gives the laws as expressions that must be zero."""
    request = request_of(n, None, options)
    with quiet():
        model = build_model(request, request.prepare(), {})
    problem = problem_of(model)
    presolved = presolve(problem)
    local = Linearisation(presolved)
    low, high = presolved.low.copy(), presolved.high.copy()
    _bound_flows(model, low, high)
    given, start = start is not None, np.clip(problem.start if start is None else start, low, high)
    if not given and model.options.storage(model.view) == "cyclic":
        p0, p1 = (start[model.pressure][:, model.view.pipes.bus(end)] for end in ("bus0", "bus1"))
        held = model.view.at_both_ends(
            laws.linepack(p0, p1, geometry_of(model.view.pipes), model.view.fluid)
        )
        start[model.content[model.content >= 0]] = held[model.content >= 0]
    free = np.flatnonzero(presolved.free)
    scale, constant = local.scale[free], np.where(presolved.free, 0, start)
    spread = sparse.csc_array((scale, (free, np.arange(len(free)))), (len(start), len(free)))
    rows = problem.matrix[presolved.rows]
    size = abs(rows @ spread).max(axis=1).toarray().ravel()
    row_low, row_high = (
        (bound[presolved.rows] - rows @ constant) / size
        for bound in (problem.row_low, problem.row_high)
    )

    began = clock()
    z = ca.MX.sym("z", len(free))
    x = ca.mtimes(matrix(spread), z) + constant
    cost = ca.dot(ca.DM((problem.cost + problem.hessian @ constant) @ spread), z)
    if problem.hessian.nnz:
        cost += ca.dot(z, ca.mtimes(matrix(spread.T @ problem.hessian @ spread), z)) / 2
    exact = equations(model, x)
    linear = ca.mtimes(matrix(sparse.diags_array(1 / size) @ rows @ spread), z)
    usual = {
        "mu_strategy": "adaptive",
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-6,
        "max_iter": 1000,
        "max_wall_time": 400,
    }
    solver = ca.nlpsol(
        "dispatch",
        "ipopt",
        {"x": z, "f": cost / local.cost_unit, "g": ca.vertcat(linear, exact)},
        {"ipopt": usual | (settings or {}), "print_time": False},
    )
    built, zeros = clock(), np.zeros(exact.shape[0])
    found = solver(
        x0=start[free] / scale,
        lbx=low[free] / scale,
        ubx=high[free] / scale,
        lbg=np.r_[row_low, zeros],
        ubg=np.r_[row_high, zeros],
    )
    point, stats = spread @ found["x"].full().ravel() + constant, solver.stats()
    times = built - began, clock() - built
    result = Result(
        stats["return_status"], problem.objective(point), stats["iter_count"], *times, point
    )
    return result, model
