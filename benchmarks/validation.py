"""Compare the simulator with other simulators and published solutions, as Markdown tables.

A part whose data set is absent from HCNG_DATA is left out. The exit status is 1 after a miss.
"""

import argparse
import logging
import sys
from pathlib import Path
from time import process_time

import numpy as np
import pypsa

import pypsa_hcng

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
import pandapipes_comparison as peer
import validation_cases as cases
from reference_days import coupled_day
from support import DATA

#: The data set that a part needs.
NEEDS = {"blendpath": "blend_blendpath", "belgium": "belgian20", "phydras": "blend_phydras8"}


def pandapipes():
    for name in [*peer.STANET, "schutterwald"]:
        for tool, (drop, error, target) in peer.compare(name).items():
            yield f"`{name}` against {tool}, drop {drop:.3g} mbar", error, target, "mbar"


def blendpath():
    for share in (0.2, 0.5, 1.0):
        theirs, ours = cases.blendpath(share)
        error = 100 * np.abs(ours / theirs - 1).max()
        yield f"{100 * share:g} % hydrogen, {len(ours)} pipes", error, 2, "% of the drop"


def belgium():
    yield "20 pressures", np.abs(cases.belgium().to_numpy()).max(), 0.05, "bar"


def speed():
    theirs, n, ours = peer.results(), peer.read("schutterwald"), []
    demand = n.loads.p_set.copy()
    for factor in theirs["factors"]:
        n.loads["p_set"] = factor * demand
        began = process_time()
        cases.simulate(n)
        ours.append(process_time() - began)
    print("| Simulator | First run, ms | Further runs (median), ms |\n|---|---|---|")
    for name, times in {
        "pypsa_hcng": ours,
        f"pandapipes {theirs['version']}": theirs["seconds"],
    }.items():
        print(f"| {name} | {1000 * times[0]:,.0f} | {1000 * np.median(times[1:]):.0f} |")
    print()
    ratio = np.median(ours[1:]) / np.median(theirs["seconds"][1:])
    yield "Time of further runs on Schutterwald", ratio, 1, "× pandapipes"


def phydras():
    for case in ("CASE1", "CASE2"):
        pressure, fraction = (np.abs(error.to_numpy()).max() for error in cases.phydras(case))
        yield f"8 nodes, {case}: pressure", pressure, 0.05, "bar"
        yield f"8 nodes, {case}: hydrogen", fraction, 0.001, "by mass"


def fronts():
    for share in (0.1, 1.0):
        n, arrival, expected = cases.front(share)
        step = f"Step to {100 * share:g} %"
        late = 100 * abs(arrival / expected - 1)
        yield f"{step}: arrives after {arrival:.2f} h, not {expected:.2f}", late, 10, "%"
        yield f"{step}: either gas unaccounted for", 100 * max(cases.unaccounted(n)), 0.01, "%"


def round_trips():
    networks = {name: pypsa_hcng.cases.load(name, 0.2) for name in pypsa_hcng.cases.names()}
    if (folder := DATA / "rts24_gaslib40").is_dir():
        networks[folder.name] = coupled_day(folder, 0.2, diameters=0.7)
    for name, n in networks.items():
        yield f'`{name}`, `set_points="dispatch"`', cases.round_trip(n), 0.05, "bar"


def cold_starts():
    for name in pypsa_hcng.cases.names():
        n = pypsa_hcng.cases.load(name, 0.2, gas_only=True)
        assert n.hcng.optimize() == ("ok", "optimal"), n.hcng.report
        largest = n.generators.bus[n.generators_t.p.sum().idxmax()]
        yield f"`{name}`, gas only, by hand", cases.by_hand(n, [largest]), 0.05, "bar"


PARTS = {
    part.__name__: part
    for part in (pandapipes, speed, blendpath, belgium, phydras, fronts, round_trips, cold_starts)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    pypsa.options.api.legacy_string_dtype = False
    logging.disable(logging.WARNING)
    missed = 0
    for name in arguments.only:
        print(f"\n## {name}\n")
        if name in NEEDS and not (DATA / NEEDS[name]).is_dir():
            print(f"Left out: it needs {NEEDS[name]} in the folder HCNG_DATA; see docs/data.md.")
            continue
        rows = list(PARTS[name]())
        print("| Case | Largest error | Target |\n|---|---|---|")
        for case, error, target, unit in rows:
            missed += not error <= target
            verdict = "" if error <= target else " (missed)"
            print(f"| {case} | {error:.2g} {unit}{verdict} | {target:.3g} |", flush=True)
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
