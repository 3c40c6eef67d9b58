"""`pypsa-hcng sweep`: solve one network at several shares of hydrogen."""

import argparse
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_hcng.cli import arguments
from pypsa_hcng.studies.sweep import sweep

_HEADINGS = {
    "total_cost": "Total cost",
    "co2_emissions": "CO2 (t)",
    "relative_delivery_capacity": "Delivery (%)",
    "relative_linepack_flexibility": "Flexibility (%)",
}


def register(subparsers: Any) -> None:
    about = (
        "Solve one network at several shares of hydrogen. With -o, an interrupted sweep resumes "
        "when the command is repeated. Delivery capacity and line pack flexibility are printed "
        "relative to the run without hydrogen, if there is one."
    )
    parser = subparsers.add_parser("sweep", help="solve several blends", description=about)
    arguments.add_source_arguments(parser)
    parser.add_argument(
        "--h2",
        type=arguments.shares,
        required=True,
        metavar="SHARES",
        help="hydrogen by volume, as 0,0.1,0.2 or 0,10%%,20%%",
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="save the study as netCDF")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="processes to use (default: one a core)"
    )
    arguments.add_solve_arguments(parser)
    parser.set_defaults(handler=run)


def table(study: xr.Dataset) -> str:
    """One line a share. A figure that no run has is left out."""
    columns = {
        "H2 (%)": [f"{100 * share:g}" for share in study["h2_fraction"].to_numpy()],
        "Result": study["condition"].to_numpy().tolist(),
    }
    for name, heading in _HEADINGS.items():
        if name in study and study[name].fillna(0).any():
            write = ("{:,.2f}" if abs(study[name]).max() < 1e4 else "{:,.0f}").format
            columns[heading] = ["-" if pd.isna(x) else write(x) for x in study[name].to_numpy()]
    return pd.DataFrame(columns).to_string(index=False, col_space=9)


def run(args: argparse.Namespace) -> int:
    n = arguments.load_network(args.source, args.scn, args.days)
    study = sweep(
        n,
        h2_fraction=args.h2,
        path=args.output,
        workers=args.workers,
        multi_investment_periods=bool(n.has_periods),
        **arguments.solve_options(args),
    )
    print(table(study))
    if args.output is not None:
        print(f"Saved {args.output}")
    return 0 if (study["status"] == "ok").all() else 1
