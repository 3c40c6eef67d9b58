"""How often feasible networks solve, and how near the best known cost.

    python benchmarks/robustness.py [networks a family] [--references FILE] [--workers N]

The reference of a network is the least of the witness that it was built around, and of what IPOPT
finds from several starts for every choice of modes and commitments. That takes most of the time, so
FILE can keep it between runs. GasLib-582 follows if the public data are there.
"""

import argparse
import json
import logging
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from time import perf_counter

import instances  # noqa: F401  (puts the tests' modules on the path)
import numpy as np
import pandas as pd
from measure import machine, markdown
from network_families import FAMILIES, family_case
from reference import least_cost
from support import DATA, gaslib_582

#: The share of the networks that must end "ok", and the most that one may cost above its reference.
SOLVED, DEARER = 0.995, 0.01


def solve(family, seed, reference):
    logging.disable(logging.WARNING)
    case = family_case(family, seed)
    if reference is None:
        reference = least_cost(case.network(), seed, **case.options)
    n, began = case.network(), perf_counter()
    status, condition = n.hcng.optimize(**case.options)
    seconds, ok = perf_counter() - began, status == "ok" and bool(n.hcng.check())
    return {
        "family": family,
        "seed": seed,
        "ok": ok,
        "infeasible": condition == "infeasible",
        "reference": reference,
        "excess": n.objective / min(reference, case.witness_cost) - 1 if ok else np.nan,
        "seconds": seconds,
    }


def summary(name, part):
    counts = part.ok, part.infeasible, part.excess > 1e-3, part.excess < -1e-3
    times = f"{part.seconds.median():.1f} / {part.seconds.max():.1f}"
    return name, len(part), *(c.sum() for c in counts), f"{100 * part.excess.max():.3f}", times


def families(count, file, workers):
    known = json.loads(file.read_text()) if file and file.exists() else {}
    jobs = [(f, seed, known.get(f"{f} {seed}")) for seed, f in product(range(count), FAMILIES)]
    with ProcessPoolExecutor(workers) as pool:
        results = pd.DataFrame(pool.map(solve, *zip(*jobs, strict=True)))
    if file:
        known |= {f"{r.family} {r.seed}": r.reference for r in results.itertuples()}
        file.write_text(json.dumps(known))
    header = ["Family", "Networks", '"ok"', '"infeasible"', "Over 0.1 % dearer"]
    header += ["Over 0.1 % cheaper", "Dearest, %", "Seconds, median / most"]
    rows = [summary(*group) for group in results.groupby("family", sort=False)]
    print(markdown(header, [*rows, summary("all", results)]))
    print(f"IPOPT found no dispatch for {np.isinf(results.reference).sum()}.")
    print(results[~results.ok | (results.excess > 1e-3)].to_string())
    return results


def nominations():
    """GasLib-582 with its nomination scaled, and with each exit's share of it changed."""
    for scale, seed in [(1, None), (0.5, None), (0.8, None), (1.1, None), (1, 1), (1, 2), (1, 3)]:
        n, began = gaslib_582(scale, seed), perf_counter()
        status, seconds = n.hcng.optimize(), perf_counter() - began
        print(f"GasLib-582 at {scale:.0%}, seed {seed}: {status[1]} in {seconds:.1f} s")
        assert status[0] == "ok" and seconds < 60


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", nargs="?", type=int, default=72)
    parser.add_argument("--references", type=Path)
    parser.add_argument("--workers", type=int, help="by default, one for each core")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    print(machine())
    results = families(arguments.count, arguments.references, arguments.workers)
    if (DATA / "gaslib" / "GasLib-582").is_dir():
        nominations()
    assert not results.infeasible.any() and results.ok.mean() >= SOLVED
    assert results.excess.max() < DEARER
