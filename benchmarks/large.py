"""Large jobs, each against its own yardstick: python benchmarks/large.py [job ...]

Each runs in the default install, and with the extra `fast` if that is installed. HCNG_RELEASE may
name a checkout of the first release, which is the yardstick for the constructed grid.
"""

import os
import runpy
import sys
from time import perf_counter
from unittest.mock import patch

import instances
import pypsa
from measure import alone, machine, markdown

#: No job may take longer than this many seconds.
LIMIT = 600


def timed(call, n, **options):
    began = perf_counter()
    result = call(**options)
    status = result[1] if isinstance(result, tuple) else result.condition.item()
    return {"seconds": perf_counter() - began, "status": status, "cost": n.objective}


def sector(size, plain=False):
    folder = instances.DATA / "sector"
    n = pypsa.Network(folder / f"sector-{size}.nc")
    rules = {"extra_functionality": runpy.run_path(str(folder / "rules.py"))["rules"]}
    if plain:
        options = {"solver": "ipm", "run_crossover": "off", "threads": 1}
        return timed(
            n.optimize,
            n,
            solver_options=options,
            log_to_console=False,
            progress=False,
            include_objective_constant=True,
            **rules,
        )
    n.hcng.adopt()
    n.hcng.set_gas(h2_fraction=0.1)
    return timed(n.hcng.optimize, n, time_limit=LIMIT, **rules)


def grid():
    n = instances.continent(32)
    return timed(n.hcng.optimize, n)


def released_grid():
    if "HCNG_RELEASE" not in os.environ:
        return {"seconds": float("nan"), "cost": None}
    with patch.object(sys, "path", [os.environ["HCNG_RELEASE"], *sys.path]):
        return alone(grid)


def gaslib(tracked=False):
    n = instances.gaslib_with_injections() if tracked else instances.gaslib(135)
    return timed(n.hcng.optimize, n, blending="tracked" if tracked else "fixed")


def ipopt():
    from against_ipopt import theirs  # the first release lacks what this imports

    found = alone(theirs, "GasLib-135")
    return {"seconds": found["build"] + found["solve"], "cost": found["cost"]}


def country(code, hosting=False):
    n, site = instances.country(code)
    if hosting:
        return timed(n.hcng.hosting_capacity, n, buses=site, time_limit=LIMIT)
    return timed(n.hcng.optimize, n)


#: By job: what is run, and its yardstick. One that is run as a tuple uses the same install.
JOBS = {
    **{
        f"sector-{size}": ((sector, size), lambda size=size: alone(sector, size, True))
        for size in ("5x48", "10x48", "33x24", "33x100")
    },
    "grid-1024": ((grid,), released_grid),
    "GasLib-135": ((gaslib,), ipopt),
    "GasLib-135-tracked": ((gaslib, True), (gaslib,)),
    **{f"hosting-{code}": ((country, code, True), (country, code)) for code in ("IT", "DE")},
}
#: These take too long without PARDISO.
NEED_FAST = ("sector-33x100", "hosting-DE")


def main(names):
    from pypsa_hcng.numerics.factorisations import SWITCH, has_pardiso

    rows = []
    for name in names or JOBS:
        job, yardstick = JOBS[name]
        other = yardstick() if callable(yardstick) else None
        for fast in [False] * (name not in NEED_FAST) + [True] * has_pardiso():
            with patch.dict(os.environ, {SWITCH: str(int(fast))}):
                ours, base = alone(*job), other or alone(*yardstick)
            times = ours["seconds"], base["seconds"], ours["seconds"] / base["seconds"]
            costs = (f"{x['cost']:.8g}" if x["cost"] else "" for x in (ours, base))
            row = name, "fast" if fast else "default", ours["status"], *(f"{x:.3g}" for x in times)
            rows.append([*row, f"{ours['MB']:.0f}", *costs])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Job", "Install", "Status", "Seconds", "Yardstick", "Ratio", "Peak MB"]
    print(machine(), markdown([*header, "Cost", "Yardstick's cost"], rows), sep="\n\n")


if __name__ == "__main__":
    main(sys.argv[1:])
