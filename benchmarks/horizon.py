"""Time and memory against the number of snapshots: python benchmarks/horizon.py [--year]"""

import sys
from time import perf_counter

from measure import alone, machine, markdown

import pypsa_hcng


def solve(days, horizon):
    n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.2, days=days)
    began = perf_counter()
    if horizon:
        status, _ = n.hcng.optimize_with_rolling_horizon(horizon=horizon)
    else:
        status, _ = n.hcng.optimize()
    seconds = perf_counter() - began
    return {"status": status, "seconds": seconds, "balance": n.hcng.check()["pipe balance"]}


if __name__ == "__main__":
    rows = []
    for days, horizon in [(1, None), (10, None), (7, 24), *[(365, 168)] * ("--year" in sys.argv)]:
        found = alone(solve, days, horizon)
        figures = f"{found['seconds']:.1f}", f"{found['MB']:.0f}", f"{found['balance']:.0e}"
        rows.append([days, f"{horizon} h" if horizon else "one", found["status"], *figures])
    header = ["Days", "Windows", "Status", "Seconds", "Peak MB", "Worst pipe balance, MW"]
    print(machine(), markdown(header, rows), sep="\n\n")
