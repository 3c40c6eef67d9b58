"""The share of random feasible networks that solve: python benchmarks/robustness.py [count]"""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor

import instances  # noqa: F401  (puts the tests' modules on the path)
import pandas as pd
from measure import machine
from random_networks import random_network


def solve(seed):
    logging.disable(logging.WARNING)
    n = random_network(seed)
    ok = n.hcng.optimize()[0] == "ok" and bool(n.hcng.check())
    rounds = n.hcng.report.rounds
    return {
        "ok": ok,
        "within the known cost": ok and n.objective <= n.meta["witness_cost"] * (1 + 1e-6),
        "by interior-point rounds alone": ok and (rounds.solver == "interior").all(),
        "rounds": len(rounds),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    with ProcessPoolExecutor() as pool:
        results = pd.DataFrame(pool.map(solve, range(count)))
    print(machine())
    for column in results.columns[:-1]:
        missed = results.index[~results[column]].tolist()
        print(f"{column}: {count - len(missed)} of {count}", f"(not {missed})" * bool(missed))
    print(f"rounds: median {results.rounds.median():.0f}, most {results.rounds.max()}")
