"""The certified gap of each benchmark instance, as a Markdown table.

    python benchmarks/bounds.py [--time-limit SECONDS] [instance ...]

Times are processor seconds. Instances on public data need its folder in HCNG_DATA.
"""

import argparse
import logging
from time import process_time

from instances import INSTANCES, available


def row(name, time_limit):
    n = INSTANCES[name]()
    status, condition = n.hcng.optimize()
    began = process_time()
    bound = n.hcng.lower_bound(time_limit=time_limit)
    seconds = process_time() - began
    cost = f"{n.objective:,.0f}" if status == "ok" else condition
    gap = "none" if bound.gap is None else f"{100 * bound.gap:.2f} %"
    return f"| {name} | {cost} | {bound:,.0f} | {gap} | {seconds:.0f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("instances", nargs="*", help="all by default")
    parser.add_argument("--time-limit", type=float, default=30.0)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.instances if name not in INSTANCES]:
        parser.error(f"no instance {unknown[0]!r}; there are {list(INSTANCES)}")
    names = available(arguments.instances or INSTANCES)
    logging.disable(logging.INFO)
    print("| Instance | Cost | Bound | Gap | Seconds |\n|---|--:|--:|--:|--:|")
    for name in names:
        print(row(name, arguments.time_limit), flush=True)


if __name__ == "__main__":
    main()
