"""pypsa_hcng and IPOPT on the same equations: python benchmarks/against_ipopt.py [instance ...]"""

import sys
from time import perf_counter

import instances
import numpy as np
from measure import alone, machine, markdown

from pypsa_hcng.kinds.law import State
from pypsa_hcng.kinds.pipeline import PIPE_LAW, geometry_of

#: A solve that takes less than this many seconds is run three times, and its fastest counts.
SHORT = 4


def fastest(run, seconds):
    first = run()
    return min([first, *(run() for _ in range(2 if seconds(first) < SHORT else 0))], key=seconds)


def ours(name):
    network = instances.INSTANCES[name]()

    def run():
        n, began = network.copy(), perf_counter()
        status, _ = n.hcng.optimize()
        whole, report = perf_counter() - began, n.hcng.report
        figures = {"status": status, "cost": n.objective, "residual": report.residual}
        return report.seconds | figures | {"rounds": len(report.rounds), "whole": whole}

    def plain():
        n, began = network.copy(), perf_counter()
        n.optimize(include_objective_constant=True, log_to_console=False)
        return perf_counter() - began

    figures = fastest(run, lambda figures: figures["whole"])
    nodes = len(network.hcng.gas_buses)
    small = nodes < 30 and len(network.snapshots) <= 24 and "quadratic" not in name
    return figures | {"nodes": nodes, "plain": fastest(plain, float) if small else None}


def theirs(name):
    import ipopt

    network = instances.INSTANCES[name]()

    def run():
        result, model = ipopt.solve(network.copy())
        view, x = model.view, result.x
        p0, p1 = (x[model.pressure][:, view.pipes.bus(end)] for end in ("bus0", "bus1"))
        residual = PIPE_LAW.residual(
            view.fluid, geometry_of(view.pipes), State(p0, p1, x[model.flow])
        )
        return vars(result) | {"residual": np.abs(residual).max(), "x": None}

    return fastest(run, lambda figures: figures["build"] + figures["solve"])


def main(names):
    times, quality, speedups = [], [], []
    for name in instances.available(names or instances.INSTANCES):
        a, b = alone(ours, name), alone(theirs, name)
        own, other = a["whole"] - a["pypsa_build"], b["build"] + b["solve"]
        speedups += [other / own] * (a["nodes"] >= 20)
        parts = a["pypsa_build"], a["build"] - a["pypsa_build"], a["solve"], a["read_back"]
        ratios = other / own, other / a["whole"]
        row = [name, a["nodes"], *(f"{x:.2f}" for x in (*parts, a["whole"]))]
        row += [f"{b['build']:.2f} + {b['solve']:.2f}", *(f"{x:.2f}" for x in ratios)]
        times.append([*row, f"{a['whole'] / a['plain']:.2f}" if a["plain"] else ""])
        cost = a["cost"] if a["status"] == "ok" else np.nan
        row = [name, f"{cost:,.0f}", f"{100 * (cost / b['cost'] - 1):+.5f}"]
        row += [f"{a['residual'] or 0:.0e} / {b['residual']:.0e}"]
        row += [f"{a['rounds']} / {b['iterations']}", f"{a['MB']:.0f} / {b['MB']:.0f}"]
        quality.append([*row, b["status"]])
        print(*times[-1], *quality[-1][1:], file=sys.stderr, sep=" | ", flush=True)
    print(machine(), "\n")
    header = ["Instance", "Gas nodes", "PyPSA's build", "Our build", "Solve", "Read-back", "Whole"]
    header += ["IPOPT build + solve", "Speed-up, own part", "Speed-up, whole", "Whole ÷ plain"]
    print(markdown(header, times), "\n")
    header = ["Instance", "Cost", "Above IPOPT, %", "Residual, bar", "Rounds", "Peak MB", "IPOPT"]
    print(markdown(header, quality), "\n")
    if speedups:
        mean = np.exp(np.log(speedups).mean())
        print(f"Own part, 20 nodes or more: geometric mean {mean:.2f}, worst {min(speedups):.2f}")


if __name__ == "__main__":
    main(sys.argv[1:])
