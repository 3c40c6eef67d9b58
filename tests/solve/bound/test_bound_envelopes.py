"""Every envelope of the lower bound contains the exact law, on random boxes."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from pypsa_hcng.numerics.programme import LinearRows, implied_bounds
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.physics.laws import FRICTION_MODELS, friction_times_reynolds
from pypsa_hcng.solve.bound import envelopes
from pypsa_hcng.solve.bound.duality import prove
from pypsa_hcng.solve.bound.envelopes import Range

BOXES = 300
FLUIDS = pytest.mark.parametrize(
    "fluid",
    [Gas(compressibility=z).fluid("hcng") for z in ((-2.5e-3, 0.99), 0.9, (1e-9, 1), (7e-4, 1))],
    ids=["methane", "constant Z", "nearly ideal", "hydrogen"],
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def ranges(rng, low, high):
    """Random ranges, a tenth of them single points."""
    ends = np.sort(rng.uniform(low, high, (2, BOXES)), axis=0)
    return Range(ends[0], np.where(rng.random(BOXES) < 0.1, ends[0], ends[1]))


def lattice(first, second, size=41):
    """(point, box) samples that include the corners."""
    across, up = (part.reshape(-1, 1) for part in np.meshgrid(*[np.linspace(0, 1, size)] * 2))
    return first.at(across), second.at(up)


@FLUIDS
def test_the_split_pipe_law_is_the_exact_one(rng, fluid):
    p0, p1 = rng.uniform(1, 120, (2, BOXES))
    fall = laws.potential(p0, fluid) - laws.potential(p1, fluid)
    assert 2 * (p0 - p1) * envelopes.mean_of_g(p0, p1, fluid) == pytest.approx(fall, rel=1e-9)


@FLUIDS
def test_tangents_and_chords_enclose_both_means(rng, fluid):
    box, sign = (ranges(rng, 1, 120), ranges(rng, 1, 120)), envelopes.bend_sign(fluid)
    p = lattice(*box, size=11)
    tangent = envelopes.tangent(rng.uniform(1, 120, BOXES), fluid)
    assert (sign * (envelopes.g_of_mean(*p, fluid) - tangent.at(*p))).min() > -1e-10
    for mean in (envelopes.g_of_mean, envelopes.mean_of_g):
        above = [sign * (c.at(*p) - mean(*p, fluid)) for c in envelopes.chords(mean, *box, fluid)]
        assert np.min(above) > -1e-10
        assert np.min(above, axis=0)[[0, 10, -11, -1]].max() < 1e-9  # exact at each corner


@FLUIDS
def test_the_remainders_stay_in_their_ranges(rng, fluid):
    box = ranges(rng, 1, 120), ranges(rng, 1, 120)
    p0, p1 = lattice(*box, size=11)
    drop, s = Range((p0 - p1).min(0), (p0 - p1).max(0)), envelopes.mean_of_g(p0, p1, fluid)
    squares = laws.p_over_z(p0, fluid) ** 2 + laws.p_over_z(p1, fluid) ** 2
    for enclose, exact in (
        (envelopes.between_means, s - envelopes.g_of_mean(p0, p1, fluid)),
        (envelopes.lift_remainder, squares / (2 * s) - s),
    ):
        low, high = enclose(*box, drop, fluid)
        assert ((low - 1e-10 <= exact) & (exact <= high + 1e-10)).all()


def test_planes_lie_under_the_drop_in_both_directions(rng):
    w, s = ranges(rng, -80, 80), ranges(rng, 20, 90)
    plane = envelopes.under_drop(w, s, w.at(rng.random(BOXES)), s.at(rng.random(BOXES)))
    points = lattice(w, s)
    room = (envelopes.drop_of(*points) - plane.at(*points)).min(axis=0)
    assert room.min() > -1e-10
    assert room.max() < 0.05  # and each touches it, between the samples


def test_the_drop_has_its_textbook_envelope():
    # Over -1 <= w, the envelope of w|w| follows the line that touches it at √2 − 1.
    at, one = np.linspace(-1, 2, 13), np.ones(13)
    plane = envelopes.under_drop(Range(-one, 2 * one), Range(one / 2, one / 2), at, one / 2)
    knee = np.sqrt(2) - 1
    assert plane.at(at, 0.5) == pytest.approx(
        np.where(at > knee, at**2, 2 * knee * at - knee**2), abs=1e-5
    )


@pytest.mark.parametrize("kind", ["any", "tangent"])
def test_planes_lie_under_the_work_and_touch_it(rng, kind):
    w, s = ranges(rng, -80, 80), ranges(rng, 20, 90)
    slopes = rng.normal(size=(3, BOXES)) * [[50], [80], [20]]
    if kind == "tangent":
        at = w.at(rng.random(BOXES)), s.at(rng.random(BOXES))
        slopes = envelopes.touching(*at, rng.uniform(-10, 2, BOXES))
    at_w, at_s = lattice(w, s, size=61)
    e = envelopes.drop_of(at_w, at_s)
    rest = at_w * e - slopes[0] * at_w - slopes[1] * e - slopes[2] * at_s
    room = rest.min(axis=0) - envelopes.constant_under_work(slopes, w, s)
    assert room.min() > -1e-8
    assert (room <= 2e-3 * np.ptp(rest, axis=0) + 1e-8).all()


@pytest.mark.parametrize("model", FRICTION_MODELS)
def test_friction_falls_and_its_loss_rises_with_the_flow(model):
    # The bands for pipes with a roughness rest on these two facts.
    reynolds = np.geomspace(1e-2, 1e9, 3000)[:, None]
    product = friction_times_reynolds(model, reynolds, np.array([0, 1e-6, 1e-4, 1e-2, 0.2]))
    assert np.diff(np.log(product / reynolds), axis=0).max() < 1e-12
    assert np.diff(product * reynolds, axis=0).min() > 0


@pytest.mark.parametrize("model", FRICTION_MODELS)
def test_bands_contain_the_loss_of_rough_pipes(rng, model):
    fluid, one = Gas(h2_fraction=0.2).fluid("hcng"), np.ones(BOXES)
    roughness = 10 ** rng.uniform(-6, -3, BOXES)
    pipe = laws.Geometry(1e4 * one, rng.uniform(0.05, 1, BOXES), np.nan * one, roughness, 0, model)
    size = 10 ** rng.uniform(-2, 4, BOXES)  # from laminar to fully rough
    flow = Range(*(size * end for end in ranges(rng, -1, 1)))
    slopes = envelopes.root_of_loss(size, pipe, fluid) / size * rng.uniform(0.5, 2, (2, BOXES))
    low, high = envelopes.around_root(flow, slopes, pipe, fluid)
    at = flow.at(np.linspace(0, 1, 401)[:, None])
    rest = envelopes.root_of_loss(at, pipe, fluid) - slopes[:, None] * at
    unit = slopes * size
    for room in (rest.min(axis=1) - low, high - rest.max(axis=1)):
        assert -1e-10 < (room / unit).min() <= (room / unit).max() < 0.1


def random_programme(rng):
    matrix = sparse.csr_array(rng.normal(size=(8, 12)) * (rng.random((8, 12)) < 0.4))
    inside = rng.uniform(-1, 1, 12)
    slack = rng.choice([0, 0.3, np.inf], (2, 8))
    return LinearRows(matrix, matrix @ inside - slack[0], matrix @ inside + slack[1]), inside


def test_any_duals_prove_a_valid_bound_and_the_right_ones_the_optimum(rng):
    for _ in range(10):
        (rows, inside), cost, one = random_programme(rng), rng.normal(size=12), np.ones(12)
        limits = np.minimum(np.r_[rows.high, -rows.low], 1e3)
        best = linprog(cost, sparse.vstack([rows.matrix, -rows.matrix]), limits, bounds=(-1, 1))
        duals = best.ineqlin.marginals[:8] - best.ineqlin.marginals[8:]
        assert prove(cost, rows, -one, one, duals, best.x).value == pytest.approx(best.fun)
        for noise in (1e-6, 1e-2, 10):
            wrong = duals + noise * rng.normal(size=8)
            assert prove(cost, rows, -one, one, wrong, inside).value <= best.fun


def test_a_priced_column_without_a_bound_proves_nothing():
    rows = LinearRows(sparse.csr_array([[1.0]]), np.zeros(1), np.full(1, np.inf))
    endless = np.full(1, np.inf)
    assert prove(-np.ones(1), rows, -endless, endless, np.zeros(1), np.zeros(1)).value == -np.inf


def test_implied_bounds_keep_every_solution(rng):
    for _ in range(50):
        rows, inside = random_programme(rng)
        room = rng.choice([0, 0.1, 0.1, np.inf], (2, 12))
        low, high = implied_bounds(rows, inside - room[0], inside + room[1])
        assert ((low <= inside + 1e-12) & (inside - 1e-12 <= high)).all()
    rows = LinearRows(sparse.csr_array([[1.0, 2.0]]), np.array([4.0]), np.array([4.0]))
    low, high = implied_bounds(rows, np.array([-np.inf, 0]), np.array([np.inf, 1]))
    assert (low[0], high[0]) == pytest.approx((2, 4))
