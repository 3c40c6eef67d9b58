"""`pypsa-hcng simulate`: find pressures and flows from set points, and print their extremes."""

import argparse
import sys
from typing import Any

import numpy as np
from pypsa import Network

from pypsa_hcng.cli import arguments
from pypsa_hcng.io import pypsa_files
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.physics.standards import STANDARDS
from pypsa_hcng.solve.simulation import CHOICES

_HELP = {
    "set_points": "the network's own set points (default), or those of its saved dispatch",
    "linepack": "each snapshot on its own (default), one after another, or as a cycle",
    "blending": "the same gas everywhere (default), or follow each gas through the network",
    "flow_model": "'general' holds the compressibility factor constant (default: hcng)",
}


def register(subparsers: Any) -> None:
    about = "Find the pressures and flows that follow from a network's set points."
    parser = subparsers.add_parser("simulate", help="simulate one network", description=about)
    arguments.add_source_arguments(parser)
    arguments.add_run_arguments(parser)
    for name, words in _HELP.items():
        parser.add_argument("--" + name.replace("_", "-"), choices=CHOICES[name], help=words)
    parser.add_argument("--standard", choices=STANDARDS, help="count the buses that break it")
    parser.set_defaults(handler=run)


def summary(n: Network, standard: str | None) -> list[str]:
    """The extremes of the results, each with its place and time."""
    view, lines = solved_view(n)[0], []
    for title, rows, series, unit, choose in (
        ("Lowest pressure", view.buses, "pressure", "bar", np.nanargmin),
        ("Highest pressure", view.buses, "pressure", "bar", np.nanargmax),
        ("Highest velocity", view.pipes, "velocity", "m/s", np.nanargmax),
        ("Most hydrogen", view.buses, "h2_fraction", "by volume", np.nanargmax),
        ("Lowest Wobbe index", view.buses, "wobbe_index", "MJ/m³", np.nanargmin),
    ):
        if len(rows):
            step, row = np.unravel_index(choose(rows[series]), rows[series].shape)
            when = f", {view.steps.label(step)}" * (view.steps.size > 1)
            lines.append(
                f"{title:<20}{rows[series][step, row]:.5g} {unit} at {rows.names[row]}{when}"
            )
    if standard is not None:
        kept = n.hcng.compliance(standard)["ok"]
        lines.append(f"{standard:<20}{(~kept).sum()} of {len(kept)} buses are outside it")
    return lines


def run(args: argparse.Namespace) -> int:
    target = None if args.output is None else arguments.require_target(args.output)
    n = arguments.load_network(args.source, args.scn, args.days, args.h2)
    if target is not None:
        pypsa_files.require_fit(n, target)
    options = {name: getattr(args, name) for name in _HELP if getattr(args, name) is not None}
    status, condition = n.hcng.simulate(**options)
    if status != "ok" and condition != "outside_limits":
        print(f"{args.source}: no physical state ({condition}).", file=sys.stderr)
        return 1
    if target is not None:
        arguments.save_network(n, target)
    count = len(solved_view(n)[0].steps.snapshots)
    print(f"{args.source}: {condition}, {count} snapshot{'s' * (count != 1)}")
    print(*summary(n, args.standard), *[f"Saved {args.output}"] * (target is not None), sep="\n")
    return int(status != "ok")
