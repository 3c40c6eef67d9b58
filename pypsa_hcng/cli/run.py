"""`pypsa-hcng run`: solve one network and print a summary."""

import argparse
import sys
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_hcng.cli import arguments
from pypsa_hcng.io import pypsa_files
from pypsa_hcng.results.indicators import LABELS, TERMS


def register(subparsers: Any) -> None:
    about = "Solve one network and print its costs, CO2 and residual."
    parser = subparsers.add_parser("run", help="solve one network", description=about)
    arguments.add_source_arguments(parser)
    arguments.add_run_arguments(parser)
    arguments.add_solve_arguments(parser)
    parser.set_defaults(handler=run)


def _amount(value: float, scale: float) -> str:
    """A figure with as many decimals as its scale calls for."""
    decimals = 0 if abs(scale) >= 1e4 else 2
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"


def summary(n: Network) -> list[str]:
    """The lines that describe a solve. A figure that does not apply is left out."""
    figures, report = n.hcng.indicators(), n.hcng.report
    total, co2, used = figures[["total_cost", "co2_emissions", "renewable_use"]]
    rows = [(LABELS["total_cost"], _amount(total, total), "")]
    rows += [
        (f"  {LABELS[term]}", _amount(figures[term], total), "")
        for term in TERMS
        if abs(figures[term]) > max(1e-7 * abs(total), 0.005)
    ]
    if n.c.carriers.static["co2_emissions"].any():
        rows.append((LABELS["co2_emissions"], _amount(co2, co2), "t"))
    if not np.isnan(used):
        rows.append((LABELS["renewable_use"], f"{used:.1f}", "%"))
    rows.append(("Worst residual", f"{report.residual:.1e}", "bar (pipe law)"))
    rows.append(("Time", f"{report.seconds['total']:.1f}", f"s ({len(report.rounds)} rounds)"))
    width = max(len(value) for _, value, _ in rows)
    return [f"{label:<20}{value:>{width}} {unit}".rstrip() for label, value, unit in rows]


def run(args: argparse.Namespace) -> int:
    target = None if args.output is None else arguments.require_target(args.output)
    n = arguments.load_network(args.source, args.scn, args.days, args.h2)
    if target is not None:
        pypsa_files.require_fit(n, target)
    status, condition = n.hcng.optimize(
        multi_investment_periods=bool(n.has_periods), **arguments.solve_options(args)
    )
    if status != "ok":
        print(f"{args.source}: no solution ({condition}). {n.hcng.report.message}", file=sys.stderr)
        return 1
    if target is not None:
        arguments.save_network(n, target)
    count = len(n.snapshots)
    print(
        f"{args.source}: {condition}, {count} snapshot{'s' * (count != 1)}, "
        f"{100 * n.hcng.gas.h2_fraction:g} % hydrogen",
        *summary(n),
        sep="\n",
    )
    if target is not None:
        print(f"Saved {args.output}")
    return 0
