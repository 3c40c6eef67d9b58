"""Tracked blending on rts24-belgian20 with three electrolyzers, against IPOPT.

    python benchmarks/tracked.py

IPOPT gets the same linear part and the same list of streams, and the laws as written again here.
From zero flow it diverges, so it starts once from a dispatch with the electrolyzers at 1 %, and
once from ours. Times are CPU seconds.
"""

import logging
from time import process_time

import casadi as ca
import ipopt
import numpy as np
from ipopt import matrix, pick
from numpy.polynomial import Chebyshev, Polynomial
from scipy import sparse

import pypsa_hcng
from pypsa_hcng.kinds.pipeline import geometry_of
from pypsa_hcng.physics.gas import Gas

SITES = {"Dudzele": "bus 18", "Antwerpen": "bus 7", "Namur": "bus 15"}
#: Molar mass in kg/mol and lower heating value in MJ/mol.
METHANE, HYDROGEN = (0.0160425, 0.8026), (0.00201588, 0.2418)
#: IPOPT needs the corner at which a flow turns rounded, by this many MW.
ROUNDING = 1.0
#: The CPU seconds that each run of IPOPT may take.
LIMIT = 600


def distributed(cap=0.2, h2_fraction=0.0, cells=1, electrolyzer=600.0):
    """The case with a wind farm and an electrolyzer at each of three gas buses."""
    n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction)
    n.buses.loc[n.hcng.gas_buses.index, "h2_max"] = cap
    n.links.loc[n.hcng.pipelines.index, "cells"] = cells
    wind = n.generators_t.p_max_pu["wind"].to_numpy()
    for lag, (site, grid_bus) in enumerate(SITES.items()):
        n.add("Bus", f"{site} hydrogen", carrier="hydrogen")
        n.add(
            "Generator",
            f"{site} wind",
            bus=grid_bus,
            carrier="wind",
            p_nom=2.5 * electrolyzer,
            p_max_pu=np.roll(wind, 4 * lag),
        )
        n.hcng.add(
            "Electrolyzer",
            f"{site} electrolyzer",
            bus0=grid_bus,
            bus1=f"{site} hydrogen",
            p_nom=electrolyzer,
            marginal_cost=8,
        )
        n.hcng.add("Injection", f"{site} injection", bus0=f"{site} hydrogen", bus1=site)
    return n


def _blend(model, share):
    """Moles and kilograms per MJ, and α and β as polynomials through 30 blends of GERG-2008."""
    hydrogen, methane = share / HYDROGEN[1], (1 - share) / METHANE[1]
    points, gas = np.linspace(0, 0.6, 30), model.view.gas
    gases = [Gas(x, pressure_range=gas.pressure_range) for x in points]
    line = []
    for values in ([g.alpha for g in gases], [g.beta for g in gases]):
        fit = Chebyshev.fit(points, values, 5).convert(kind=Polynomial)
        line.append(
            sum(float(c) * (hydrogen / (hydrogen + methane)) ** k for k, c in enumerate(fit.coef))
        )
    return hydrogen + methane, hydrogen * HYDROGEN[0] + methane * METHANE[0], *line


def _potential(p, alpha, beta):
    u = alpha * p / beta
    return p**2 / beta * sum(2 * (-u) ** k / (k + 2) for k in range(9))


def _pipes(model, x):
    view, held, scales = model.view, model.tracking.contents, model.scales
    pipe, ends = geometry_of(view.pipes), [view.pipes.bus(end) for end in ("bus0", "bus1")]
    moles, mass, alpha, beta = _blend(model, pick(x, held.shares[0]))
    p0, p1 = (pick(x, model.pressure[:, end]) for end in ends)
    flow, rt = pick(x, model.flow), 8.314462618 * view.gas.temperature
    resistance = (pipe.friction * pipe.length * rt / (pipe.diameter * pipe.area**2)).ravel() / 1e10
    fall = _potential(p0, alpha, beta) - _potential(p1, alpha, beta)
    unit = (2 * scales.level * scales.drop)[:, ends[0]].ravel()
    yield (fall - flow * ca.fabs(flow) * moles * mass * resistance) / unit
    mean, volume = (p0 + p1) / 2, (pipe.area * pipe.length).ravel()
    content = mean / (alpha * mean + beta) / moles * (volume * 1e5 / rt / 3600)
    yield (content - pick(x, held.after)) / (scales.throughput / 10)


def _mixing(model, x):
    """One row for each share that is a variable; streams within such a group of nodes cancel."""
    tracking, streams = model.tracking, model.tracking.streams.of_gas(0)
    own, upstream = (
        np.append(tracking.shares[0], -1)[end] for end in (streams.receiver, streams.upstream)
    )
    used = (own != upstream) & (tracking.low < tracking.high).ravel()[streams.receiver]
    streams, own, upstream = streams.take(used), own[used], upstream[used]
    flow, inner = pick(x, streams.amount) * streams.rate, 1.0 * (upstream >= 0)
    weight = flow + (ca.sqrt(flow**2 + ROUNDING**2) - flow) * (0.5 * streams.two_way)
    given = pick(x, np.maximum(upstream, 0)) * inner + streams.source * (1 - inner)
    rows = np.unique(own, return_inverse=True)[1]
    into = sparse.csr_array((np.ones(len(own)), (rows, np.arange(len(own)))))
    yield ca.mtimes(matrix(into), weight * (given - pick(x, own))) / (model.scales.throughput / 100)


def _turbines(model, x):
    def efficiency(share):
        kilowatt_hours = 3.031 * (1 - share) / METHANE[1] + 1.019 * share / HYDROGEN[1]
        return kilowatt_hours * 3.6 / 44.615

    for port, fuel in model.tracking.ports:
        if (used := fuel >= 0).any():
            share = pick(x, model.tracking.shares[0, np.nonzero(used)[0], port.bus[used]])
            power = pick(x, model.labels("Link-p", port.rows.names)[used])
            power *= efficiency(model.view.gas.h2_energy_share)
            yield (pick(x, fuel[used]) * efficiency(share) + power) / 100


def tracked_laws(model, x):
    return ca.vertcat(*_pipes(model, x), *_mixing(model, x), *_turbines(model, x))


def _point(n):
    """The solution of a solved network's model, by label."""
    variables = [variable for _, variable in n.model.variables.items()]
    x = np.zeros(max(variable.range[1] for variable in variables))
    for variable in variables:
        labels = variable.labels.values
        x[labels[labels >= 0]] = variable.solution.values[labels >= 0]
    return x


def nearly_idle():
    """The dispatch with the electrolyzers at 1 %, which gives IPOPT a start."""
    n = distributed()
    n.links.loc[[f"{site} electrolyzer" for site in SITES], "p_max_pu"] = 0.01
    n.hcng.optimize(blending="tracked")
    return n


def by_ipopt(start, barrier):
    """IPOPT's result from the dispatch of a solved network."""
    settings = {"mu_strategy": "monotone", "tol": 1e-4, "max_cpu_time": LIMIT}
    settings |= dict.fromkeys(("mu_init", "bound_push", "bound_frac"), barrier)
    return ipopt.solve(
        distributed(), tracked_laws, process_time, _point(start), settings, blending="tracked"
    )[0]


def main():
    logging.disable(logging.WARNING)
    n, began = distributed(), process_time()
    status = n.hcng.optimize(blending="tracked")
    seconds, rounds = process_time() - began, len(n.hcng.report.rounds)
    print(f"ours: {status[1]}, cost {n.objective:,.0f}, {rounds} rounds, {seconds:.1f} s in all")
    starts = {"nearly no hydrogen": (nearly_idle(), 1e-2), "our dispatch": (n, 1e-4)}
    for name, start in starts.items():
        found = by_ipopt(*start)
        print(
            f"IPOPT from {name}: {found.status}, cost {found.cost:,.0f}, {found.iterations} "
            f"iterations, {found.build + found.solve:.1f} s; ours differs by "
            f"{100 * (n.objective / found.cost - 1):+.3f} %",
            flush=True,
        )


if __name__ == "__main__":
    main()
