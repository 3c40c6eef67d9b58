"""The least cost that IPOPT finds from several starts, for every choice of modes and commitments.

IPOPT gets the model's own rows and their exact derivatives, so this tests the search, not the laws.
A point counts only if it meets every law within the tolerance of the results' check.
"""

from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np
from scipy import sparse

from pypsa_hcng.model.gas_model import problem_of
from pypsa_hcng.numerics.integers import with_choice
from pypsa_hcng.numerics.linearise import Linearisation
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.solve.pipeline import quiet
from pypsa_hcng.solve.request import build_model, request_of

#: With a tracked blend, each start is the optimum at randomly changed costs with the blends held.
STARTS = 4
#: The corners of the mixing equations are rounded over these shares of the throughput, in turn.
WIDTHS = (1e-3, 0.0)


class _Function(ca.Callback):
    """A Python function of vectors, whose outputs are the nonzeros of these patterns."""

    def __init__(self, sizes, patterns, function):
        super().__init__()
        self.sizes, self.patterns, self.function = sizes, patterns, function
        self.construct("callback", {})

    def get_n_in(self):
        return len(self.sizes)

    def get_n_out(self):
        return len(self.patterns)

    def get_sparsity_in(self, i):
        return ca.Sparsity.dense(self.sizes[i], 1)

    def get_sparsity_out(self, i):
        return self.patterns[i]

    def has_eval_buffer(self):
        return True

    def eval_buffer(self, arguments, results):
        values = self.function(*(np.frombuffer(a) if a else None for a in arguments))
        for buffer, value in zip(results, values, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = value
        return 0


def _pattern(matrix, keep):
    """CasADi's pattern of a part of a matrix, and the places of its entries in `matrix.data`."""
    numbered = matrix.copy()
    numbered.data = np.arange(1.0, matrix.nnz + 1)
    part = sparse.csc_array(keep(numbered))
    part.sort_indices()
    pattern = ca.Sparsity(*part.shape, part.indptr.tolist(), part.indices.tolist())
    return pattern, part.data.astype(int) - 1


def local_optimum(problem, start, barrier=0.1, widths=(0.0,)):
    """IPOPT's last point, and whether it is feasible."""
    presolved = presolve(problem)
    if not presolved.feasible:
        return start, False
    local = Linearisation(presolved)
    origin, count = np.clip(start, *local.bounds), len(local.columns)
    zero, nonlinear, none = np.zeros(len(local.unit)), local.nonlinear_rows, ca.Sparsity.dense(1, 1)

    def point(z):
        x = origin.copy()
        x[local.columns] += z * local.scale[local.columns]
        return x

    slopes, curvature = local.exact_derivatives(origin, zero)
    first = local.programme(origin, zero, slopes, curvature, 0.0)
    linear, height = first.matrix[:, :count], len(first.row_low)
    jacobian, in_jacobian = _pattern(first.matrix, lambda a: a[:, :count])
    hessian, in_hessian = _pattern(curvature, lambda a: sparse.triu(a[:count, :count]))
    quadratic = curvature[:count, :count]

    def rows(z):
        values = linear @ z
        values[nonlinear] = local.residual(point(z))
        return values

    def with_jacobian(z, _):
        slopes = local.derivatives(x := point(z), 0.0, False)[0]
        return rows(z), local.programme(x, zero, slopes, curvature, 0.0).matrix.data[in_jacobian]

    def of_lagrangian(z, _, weight, y):
        weight = max(weight[0], 1e-12)
        exact = local.exact_derivatives(point(z), y[nonlinear] / weight)[1]
        return [weight * exact.data[in_hessian]]

    dense = ca.Sparsity.dense(height, 1)
    g = _Function([count], [dense], lambda z: [rows(z)])
    derivatives = {
        "jac_g": _Function([count, 0], [dense, jacobian], with_jacobian),
        "hess_lag": _Function([count, 0, none.numel(), height], [hessian], of_lagrangian),
    }
    z, found = ca.MX.sym("z", count), {"x": np.zeros(count)}
    cost = ca.dot(first.cost[:count], z) + ca.bilin(ca.DM(sparse.csc_matrix(quadratic)), z, z) / 2
    for width in widths:
        local.smooth(width)
        settings = {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 150, "mu_init": barrier}
        settings |= {"bound_push": barrier, "bound_frac": barrier, "bound_relax_factor": 0.0}
        options = {"ipopt": settings, "print_time": False, "calc_lam_p": False, "no_nlp_grad": True}
        solver = ca.nlpsol("ipopt", "ipopt", {"x": z, "f": cost, "g": g(z)}, options | derivatives)
        bounds = {"lbx": first.low[:count], "ubx": first.high[:count]}
        found = solver(x0=found["x"], lbg=first.row_low, ubg=first.row_high, **bounds)
        barrier = 1e-5
    x, values = point(found["x"].full().ravel()), found["g"].full().ravel()
    outside = np.maximum(first.row_low - values, values - first.row_high)[~local.is_nonlinear]
    met = (local.violation(local.residual(x)) <= 2 * local.tolerance(x)).all()
    return x, bool(met and outside.max(initial=0) < 1e-7)


def _choices(model, problem):
    """The continuous problem of every choice of modes and of on and off."""
    variables = model.m.variables
    names = [name for name in variables if name.endswith("-status")]
    status = np.concatenate(
        [np.zeros(0, int), *(variables[k].labels.values.ravel() for k in names)]
    )
    status = status[status >= 0]
    each = [list(product(*map(np.flatnonzero, d.allowed))) for d in problem.disjunctions]
    for on, *modes in product(product([0.0, 1.0], repeat=len(status)), *each):
        fixed = with_choice(problem, [np.array(mode) for mode in modes], None)
        low, high = fixed.low.copy(), fixed.high.copy()
        low[status] = high[status] = on
        yield replace(fixed, low=low, high=high)


def _starts(model, problem, rng):
    mixing = [each for each in problem.constraints if each.has_corners]
    low, high = problem.low.copy(), problem.high.copy()
    for each in mixing:
        guess = np.clip(problem.start[each.shares], each.low, each.high)
        low[each.shares] = high[each.shares] = guess
    others = [each for each in problem.constraints if not each.has_corners]
    held = replace(problem, low=low, high=high, constraints=others)
    for number in range(STARTS if mixing else 2 - bool(model.disjunctions or model.m.binaries)):
        x = problem.start.copy()
        x[model.flow] = rng.normal(0, 0.1 * model.scales.throughput, model.flow.shape)
        if mixing:
            cost = problem.cost * rng.lognormal(0, 1.5 * bool(number), len(x))
            x = local_optimum(replace(held, cost=cost), x)[0]
            for each in mixing:
                x[each.shares] = each.mixed(x)
        yield (x, 1e-2, WIDTHS) if mixing else (x,)


def least_cost(n, seed=0, **options):
    """The least cost over all choices and starts; infinite if none gave a feasible point."""
    request, rng, least = request_of(n, None, options), np.random.default_rng(seed), np.inf
    with quiet():
        model = build_model(request, request.prepare(), {})
    for problem in _choices(model, problem_of(model)):
        for start in _starts(model, problem, rng):
            x, feasible = local_optimum(problem, *start)
            least = min(least, problem.objective(x)) if feasible else least
    return least
