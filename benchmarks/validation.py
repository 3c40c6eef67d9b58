"""Compare the simulator with other simulators and published solutions, as Markdown tables.

The public data sets must be in the folder HCNG_DATA. The exit status is 1 if a target is missed.
"""

import argparse
import json
import logging
import subprocess
import sys
from pathlib import Path
from time import process_time

import numpy as np
import pypsa

import pypsa_hcng

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
import validation_cases as cases
from reference_days import coupled_day
from support import DATA

#: The demand of each timed run, as a share of the file's.
FACTORS = [*np.linspace(0.9, 1.1, 10), 1.0]


def stanet(_):
    for name in cases.STANET:
        drop, error = (1000 * bar for bar in cases.stanet(name))
        yield f"`{name}`, drop {drop:,.1f} mbar", error, 0.01 * drop + 0.2, "mbar"


def blendpath(_):
    for share in (0.2, 0.5, 1.0):
        theirs, ours = cases.blendpath(share)
        error = 100 * np.abs(ours / theirs - 1).max()
        yield f"{100 * share:g} % hydrogen, {len(ours)} pipes", error, 2, "% of the drop"


def belgium(_):
    yield "20 pressures", np.abs(cases.belgium().to_numpy()).max(), 0.05, "bar"


def schutterwald(interpreter):
    path, script = DATA / cases.SCHUTTERWALD, Path(__file__).with_name("pandapipes_run.py")
    command = [interpreter, script, path, json.dumps(FACTORS)]
    run = subprocess.run(command, capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"pandapipes failed; give its Python with --pandapipes.\n{run.stderr[-300:]}")
    theirs = json.loads(run.stdout.splitlines()[-1])
    n, ours = pypsa_hcng.read_pandapipes(path), []
    demand = n.loads.p_set.copy()
    for factor in FACTORS:
        n.loads["p_set"] = factor * demand
        began = process_time()
        cases.simulate(n)
        ours.append(process_time() - began)
    print("| Simulator | First run, ms | Further runs (median), ms |\n|---|---|---|")
    for name, times in {"pypsa_hcng": ours, **theirs["seconds"]}.items():
        print(f"| {name} | {1000 * times[0]:,.0f} | {1000 * np.median(times[1:]):.0f} |")
    print()
    drop, error = np.ptp(theirs["gauge"]), np.abs(cases.gauge(n) - theirs["gauge"]).max()
    yield f"2,559 pressures, drop {1000 * drop:.1f} mbar", 100 * error / drop, 1, "% of the drop"
    best = min(np.median(times[1:]) for times in theirs["seconds"].values())
    yield "Time of further runs", np.median(ours[1:]) / best, 1, "× pandapipes"


def tracked(_):
    for case in ("CASE1", "CASE2"):
        pressure, fraction = (np.abs(error.to_numpy()).max() for error in cases.phydras(case))
        yield f"8 nodes, {case}: pressure", pressure, 0.05, "bar"
        yield f"8 nodes, {case}: hydrogen", fraction, 0.001, "by mass"
    for share in (0.1, 1.0):
        n, arrival, expected = cases.front(share)
        step = f"Step to {100 * share:g} %"
        late = 100 * abs(arrival / expected - 1)
        yield f"{step}: arrives after {arrival:.2f} h, not {expected:.2f}", late, 10, "%"
        yield f"{step}: either gas unaccounted for", 100 * max(cases.unaccounted(n)), 0.01, "%"


def round_trips(_):
    networks = {name: pypsa_hcng.cases.load(name, 0.2) for name in pypsa_hcng.cases.names()}
    networks["rts24_gaslib40"] = coupled_day(DATA / "rts24_gaslib40", 0.2, diameters=0.7)
    for name, n in networks.items():
        yield f'`{name}`, `set_points="dispatch"`', cases.round_trip(n), 0.05, "bar"


def cold_starts(_):
    for name in pypsa_hcng.cases.names():
        n = pypsa_hcng.cases.load(name, 0.2, gas_only=True)
        assert n.hcng.optimize() == ("ok", "optimal"), n.hcng.report
        largest = n.generators.bus[n.generators_t.p.sum().idxmax()]
        yield f"`{name}`, gas only, by hand", cases.by_hand(n, [largest]), 0.05, "bar"


PARTS = {
    part.__name__: part
    for part in (stanet, blendpath, belgium, schutterwald, tracked, round_trips, cold_starts)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pandapipes", default=sys.executable, help="a Python with pandapipes")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    if not DATA.is_dir():
        sys.exit("The public data sets are absent: set HCNG_DATA to their folder.")
    pypsa.options.api.legacy_string_dtype = False
    logging.disable(logging.WARNING)
    missed = 0
    for name in arguments.only:
        print(f"\n## {name}\n")
        rows = list(PARTS[name](arguments.pandapipes))
        print("| Case | Largest error | Target |\n|---|---|---|")
        for case, error, target, unit in rows:
            missed += not error <= target
            verdict = "" if error <= target else " (missed)"
            print(f"| {case} | {error:.2g} {unit}{verdict} | {target:.3g} |", flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
