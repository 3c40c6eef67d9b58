"""Rounds of the paper's method on bare matrices.

PyPSA takes seconds to build a model, and the method builds one a round. This hands the same
formulation straight to HiGHS, so that many networks can be tested in little time.
"""

from itertools import chain
from unittest import mock

import highspy
import numpy as np
import pandas as pd
from scipy import sparse
from support import network

from pypsa_hcng.model.gas_model import problem_of
from pypsa_hcng.network import labels
from pypsa_hcng.solve.paper.formulations import Conic, PipeIndex
from pypsa_hcng.solve.paper.programmes import Parameters, Programmes, Round
from pypsa_hcng.solve.request import build_model, request_of
from pypsa_hcng.solve.search import Solver


class Matrices:
    """Collects what is added through `labels` after the columns and rows of a problem."""

    def __init__(self, problem):
        self.problem, self.size, self.rows = problem, len(problem.cost), []
        self.columns = [(problem.low, problem.high, problem.integer)]

    def add_variable(self, m, name, lower, upper, integer=False):
        lower, upper = np.broadcast_arrays(lower, upper)
        self.columns.append((lower.ravel(), upper.ravel(), np.full(lower.size, integer)))
        self.size += lower.size
        return np.arange(self.size - lower.size, self.size).reshape(lower.shape)

    def add_rows(self, m, name, terms, sign, rhs):
        *parts, rhs = (a.ravel() for a in np.broadcast_arrays(*chain(*terms), rhs))
        values, columns = np.concatenate(parts[::2]), np.concatenate(parts[1::2])
        rows, used = np.tile(np.arange(len(rhs)), len(terms)), columns >= 0
        limits = (-np.inf if sign == "<=" else rhs), (np.inf if sign == ">=" else rhs)
        self.rows.append(((values[used], (rows[used], columns[used])), len(rhs), limits))

    def solve(self, penalties):
        p, cost = self.problem, np.zeros(self.size)
        cost[: len(p.cost)] = p.cost
        for weight, columns in penalties:
            cost[columns] = weight
        given = p.matrix.tocoo()
        first = (given.data, (given.row, given.col)), given.shape[0], (p.row_low, p.row_high)
        blocks = first, *self.rows
        a = sparse.vstack([sparse.csc_array(e, (h, self.size)) for e, h, _ in blocks], "csc")
        limits = np.hstack([np.broadcast_arrays(*ends) for *_, ends in blocks])
        low, high, integer = map(np.concatenate, zip(*self.columns, strict=True))
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("solver", "choose" if integer.any() else "ipm")
        highs.passModel(
            *(self.size, a.shape[0], a.nnz, 1, 1, 0.0, cost, low, high, *limits),
            *(a.indptr, a.indices, a.data, integer.astype(np.int32)),
        )
        highs.run()
        return highs.getModelStatus().name[1:].lower(), np.array(highs.getSolution().col_value)


def solve_round(self, directions, box, point=None, penalty=0):
    assert not self.problem.hessian.nnz
    matrices, p = Matrices(self.problem), self.parameters
    conic = Conic(PipeIndex(self.first), directions, box, p.segments, p.cone_accuracy, point)
    with mock.patch.multiple(
        labels, add_variable=matrices.add_variable, add_rows=matrices.add_rows
    ):
        conic.define()
    condition, whole = matrices.solve([(penalty * weight, slack) for weight, slack in conic.slacks])
    if condition != "optimal":
        return Round(condition)
    x = whole[: len(self.problem.cost)]
    gaps = conic.slack(whole), conic.piecewise_error(whole)
    return Round("optimal", x, self.problem.objective(x), *gaps)


def quick_rounds():
    """A context in which `method="paper"` solves its rounds here."""
    return mock.patch.object(Programmes, "solve_round", solve_round)


def first_pass(n, **options):
    """The programmes for a network, and the default method's solution."""
    request = request_of(n, None, options)
    model = build_model(request, request.prepare(), {})
    problem = problem_of(model)
    outcome = Solver(request, model, lambda **_: None).solve(problem)
    assert outcome.condition == "optimal"
    return Programmes(request, Parameters(), model, problem), outcome.x


def loop(h2_fraction=0.2, height=0.0, friction_model="nikuradse"):
    """Three rough pipes in a congested ring behind a compressor, over uneven steps."""
    n = network(4, h2_fraction)
    n.hcng.set_gas(friction_model=friction_model)
    n.snapshot_weightings = pd.Series([1.0, 3.0, 0.5, 2.0], n.snapshots)
    limits = {"pressure_min": 40, "pressure_max": [50, 70, 70, 70]}
    n.hcng.add("GasBus", ["well", "a", "b", "c"], elevation=[0, 0, height, height / 2], **limits)
    n.hcng.add("Compressor", "boost", bus0="well", bus1="a", ratio_max=1.3, fuel_share=0.01)
    ends = {"bus0": ["a", "b", "c"], "bus1": ["b", "c", "a"]}
    n.hcng.add("Pipeline", ["a-b", "b-c", "c-a"], length=[60, 40, 90], diameter=0.5, **ends)
    n.add("Generator", "supply", bus="well", p_nom=20_000, marginal_cost=[20, 25, 40, 35])
    n.add("Generator", "local", bus="c", p_nom=20_000, marginal_cost=60)
    n.add("Load", "b", bus="b", p_set=[1500, 2000, 3500, 3000])
    n.add("Load", "c", bus="c", p_set=[2000, 3000, 5000, 4500])
    return n
