"""Arguments that several commands share."""

import argparse
from typing import Any

from pypsa_hcng.network import settings
from pypsa_hcng.network.options import CHOICES
from pypsa_hcng.solve.request import METHODS

_HELP = {
    "method": "'paper' is the algorithm of Qiu et al.",
    "flow_model": "'general' holds the compressibility factor constant",
    "linepack": "restore each pipe, restore their total, or store nothing",
    "blending": "the same share of hydrogen everywhere, or follow it through the network",
}


def share(text: str) -> float:
    """A share of hydrogen by volume, written as 0.2 or 20%."""
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no share: write 0.2 or 20%") from None
    try:
        return settings.cleaned({"h2_fraction": value})["h2_fraction"]
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def shares(text: str) -> list[float]:
    """Shares with commas between them, in rising order."""
    return sorted({share(part.strip()) for part in text.split(",")})


def add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `n.hcng.optimize`."""
    group = parser.add_argument_group("solving")
    for name, choices in {"method": METHODS, **CHOICES}.items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, choices=choices, help=f"{_HELP[name]} (default: {choices[0]})")
    group.add_argument(
        "--solver", dest="solver_name", metavar="NAME", help="any solver that linopy finds"
    )


def solve_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as arguments of `n.hcng.optimize`."""
    given = {name: getattr(args, name) for name in (*_HELP, "solver_name")}
    return {name: value for name, value in given.items() if value is not None}
