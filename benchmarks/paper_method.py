"""`method="paper"` beside the default method: cost, gaps, prices and time.

    python benchmarks/paper_method.py [case ...]

`power3_gas4` needs the public data sets; set HCNG_DATA to their folder. Exits with 1 on a miss.
"""

import logging
import sys
from pathlib import Path
from time import perf_counter, process_time

import pandas as pd
import pypsa

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))

from instances import available
from reference_days import coupled_day
from support import DATA

from pypsa_hcng import cases

H2_FRACTION = 0.2
#: The most seconds that each case may take.
CASES = {"power3_gas4": float("inf"), "six-bus": 120, "rts24-belgian20": 900}


def measure(name):
    if name == "power3_gas4":
        n = coupled_day(DATA / name, H2_FRACTION)
    else:
        n = cases.load(name, H2_FRACTION)
    assert n.hcng.optimize()[0] == "ok", n.hcng.report
    cost, prices = n.objective, n.buses_t.marginal_price.to_numpy().copy()
    wall, cpu = perf_counter(), process_time()
    status, _ = n.hcng.optimize(method="paper")
    wall, cpu = perf_counter() - wall, process_time() - cpu
    print(name, n.hcng.report, sep=": ", flush=True)
    if status != "ok":
        return {"met": False}
    rounds, excess = n.hcng.report.rounds, n.objective / cost - 1
    price_error = abs(n.buses_t.marginal_price.to_numpy() - prices).mean() / abs(prices).mean()
    return {
        "P2 rounds": len(rounds) - 1,
        "P1 cost %": 100 * (rounds.cost.iloc[0] / cost - 1),
        "cost %": 100 * excess,
        "prices %": 100 * price_error,
        **rounds.iloc[-1][["gap1", "gap2", "gap3"]],
        "CPU s": cpu,
        "wall s": wall,
        "met": bool(n.hcng.check()) and abs(excess) <= 5e-3 and wall <= CASES.get(name, wall),
    }


def main(names):
    pypsa.options.api.legacy_string_dtype = False
    logging.getLogger("pypsa").setLevel(logging.ERROR)
    names = available(names)
    table = pd.DataFrame.from_dict({name: measure(name) for name in names}, orient="index")
    print(table.to_string(float_format="{:.3g}".format))
    return int(not table["met"].all())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(CASES)))
