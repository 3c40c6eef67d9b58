"""`pypsa-hcng convert`: write another tool's gas network as a PyPSA file."""

import argparse
from pathlib import Path
from typing import Any

from pypsa_hcng.cli.arguments import require_target, save_network
from pypsa_hcng.io import READERS, pypsa_files, read_any
from pypsa_hcng.io.builder import META_KEY
from pypsa_hcng.network.attributes import HYDRAULIC, SCHEMAS
from pypsa_hcng.network.tables import rows_of
from pypsa_hcng.physics.laws import FRICTION_MODELS

_TABLES = ("pipes", "compressors", "regulators", "valves", "supplies", "demands")
_PASSED = ("scn", "scenario", "friction_model", "decimal", "encoding", "dispatchable", *_TABLES)


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.rpartition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} has no '=': write it like length=km")
    return name, value


def register(subparsers: Any) -> None:
    """Add the subcommand."""
    parser = subparsers.add_parser(
        "convert",
        help="write a GasLib, MATGAS or pandapipes file, or tables, as netCDF",
        description="Read a gas network and write it as a PyPSA file.",
    )
    sources = "a .net, .m, .json, .csv, .xlsx or .nc file, or a folder of tables"
    parser.add_argument("source", metavar="FILE", help=sources)
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a .nc file, or a new CSV folder"
    )
    parser.add_argument("--format", choices=list(READERS), help="if the suffix does not tell")
    parser.add_argument("--friction-model", choices=FRICTION_MODELS, help="friction from roughness")
    group = parser.add_argument_group("GasLib")
    group.add_argument("--scn", metavar="FILE", help="default: the .scn of the same name")
    group.add_argument("--scenario", metavar="ID", help="if the .scn file has several")
    parser.add_argument_group("MATGAS").add_argument(
        "--nominal",
        dest="dispatchable",
        action="store_const",
        const=False,
        help="hold dispatchable flows at their nominal values",
    )
    group = parser.add_argument_group("tables", "With --pipes, FILE is the table of nodes.")
    for table in _TABLES:
        group.add_argument(f"--{table}", metavar="FILE", help=f"the table of {table}")
    for flag, metavar, text in (
        ("--unit", "COLUMN=UNIT", "a unit that a header lacks, such as length=km"),
        ("--column", "HEADER=MEANING", "what a header means, such as L=length; L= leaves it out"),
    ):
        group.add_argument(flag, type=_pair, action="append", metavar=metavar, help=text)
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250")
    parser.set_defaults(handler=_convert)


def _convert(args: argparse.Namespace) -> int:
    target = require_target(args.output)
    options = {name: value for name in _PASSED if (value := getattr(args, name)) is not None}
    if args.unit:
        options["units"] = dict(args.unit)
    if args.column:
        options["columns"] = {header: meaning or None for header, meaning in args.column}
    n = read_any(args.source, format=args.format, **options)
    save_network(n, target)
    counts = {kind: len(rows_of(n, SCHEMAS[kind])) for kind in ("GasBus", *HYDRAULIC)}
    counts |= {"Generator": len(n.c.generators.static), "Load": len(n.c.loads.static)}
    listed = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    is_saved = args.format == "pypsa" or pypsa_files.recognises(Path(args.source).expanduser())
    sources = [args.source] if is_saved else n.meta[META_KEY]["files"]
    print(f"Wrote {target} from {', '.join(sources)}: {listed}")
    return 0
