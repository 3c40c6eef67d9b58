"""What must hold for any feasible network, tried on one of each family."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from network_families import FAMILIES, family_case
from support import solved

#: A local search may stop this share away from the same optimum.
NOISE = 1e-3


@cache
def first(family):
    case = family_case(family, seed=100, largest=7)
    return case, solved(case.network(), **case.options)


def shuffled(case, rng):
    """The same network with its rows in another order, and half its pipes drawn the other way."""
    case = deepcopy(case)
    for kind, rows in case.rows.items():
        case.rows[kind] = {str(name): rows[name] for name in rng.permutation(list(rows))}
    for pipe in list(case.rows["Pipeline"].values())[::2]:
        pipe["bus0"], pipe["bus1"] = pipe["bus1"], pipe["bus0"]
    return case


def widened(case, rng):
    """The same network with looser limits at half its buses, and further optional supplies."""
    case = deepcopy(case)
    buses, supply = case.rows["GasBus"], case.rows["Generator"]["gas0"]
    for bus in list(buses.values())[::2]:
        bus["pressure_min"] -= 0.1 * (bus["pressure_max"] - bus["pressure_min"])
        bus |= {"h2_max": min(1.5 * bus["h2_max"], 1.0)} if "h2_max" in bus else {}
    offer = {"p_nom": supply["p_nom"] / 2, "marginal_cost": supply["marginal_cost"].mean()}
    case.add("Generator", "more gas", bus=rng.choice(list(buses)), **offer)
    if case.options["blending"] == "tracked":
        offer |= {"marginal_cost": 1.0, "h2_fraction": 1.0}
        case.add("Generator", "more hydrogen", bus=rng.choice(list(buses)), **offer)
    return case


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_the_dispatch_beats_the_witness_however_the_network_is_written(family):
    case, n = first(family)
    assert n.hcng.check() and n.objective <= case.witness_cost * (1 + 1e-6)
    again = solved(shuffled(case, np.random.default_rng(1)).network(), **case.options)
    assert again.objective == pytest.approx(n.objective, rel=NOISE)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_optional_sources_and_looser_limits_never_raise_the_cost(family):
    case, n = first(family)
    wider = solved(widened(case, np.random.default_rng(2)).network(), **case.options)
    assert wider.objective <= n.objective * (1 + NOISE)


@pytest.mark.parametrize("family", ["tracked", "must-run"])
@pytest.mark.slow
def test_hosting_capacity_never_falls_with_more_freedom_or_another_drawing(family):
    case, rng = first(family)[0], np.random.default_rng(3)
    site = list(case.rows["Load"].values())[-1]["bus"]
    plain, redrawn, wider = (
        each.network().hcng.hosting_capacity(site, **case.options).iloc[0]
        for each in (case, shuffled(case, rng), widened(case, rng))
    )
    assert redrawn.capacity == pytest.approx(plain.capacity, rel=NOISE)
    assert 0 < plain.capacity * (1 - NOISE) <= wider.capacity <= wider.upper_bound * (1 + 1e-6)


@pytest.mark.parametrize("family", ["tracked", "must-run"])
def test_the_tracked_bound_is_below_the_cost(family):
    n = first(family)[1]
    bound = n.hcng.lower_bound(time_limit=3)
    assert 0.5 * n.objective < bound <= n.objective and "pipe law" in bound.dropped


@pytest.mark.slow
def test_a_free_start_costs_no_more_than_a_cyclic_one():
    """This network has a stagnant pipe behind a strict limit, whose blend no flow determines."""
    case = family_case("tracked", 0)
    cyclic, free = (
        solved(case.network(), blending="tracked", linepack=mode) for mode in ("cyclic", "total")
    )
    assert free.objective <= cyclic.objective * (1 + 1e-6)
