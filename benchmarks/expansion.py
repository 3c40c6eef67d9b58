"""Pipe expansion against published optima: python benchmarks/expansion.py

The optima are those of Borraz-Sánchez et al. (INFORMS Journal on Computing 28(4), 2016), as the
examples of GasModels.jl state them.
"""

import logging
from time import perf_counter

from instances import DATA
from measure import machine, markdown

import pypsa_hcng

OPTIMA = {
    "A1": 144.45,
    "gaslib-40-E-5": 11.92,
    "gaslib-40-E-25": 41.08,
    "gaslib-40-E-75": 333.01,
    "gaslib-40-E-125": "infeasible",
}


def row(case, published):
    n = pypsa_hcng.read_matgas(DATA / "matgas" / f"{case}.m", candidates=True)
    began = perf_counter()
    status, condition = n.hcng.optimize(time_limit=120)
    cost = (n.links.capital_cost * n.links.p_nom_opt).sum()
    if published == "infeasible":
        assert condition == published
    else:
        assert status == "ok" and abs(cost / published - 1) < 5e-3
    found = f"{cost:.2f}" if status == "ok" else condition
    return [case, published, found, f"{perf_counter() - began:.0f}"]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = [row(*each) for each in OPTIMA.items()]
    print(machine(), markdown(["Case", "Published", "Found", "Seconds"], rows), sep="\n\n")
