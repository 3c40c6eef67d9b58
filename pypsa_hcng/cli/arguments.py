"""Arguments that several commands share, and loading and saving the networks that they name."""

import argparse
import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pypsa import Network

from pypsa_hcng import cases
from pypsa_hcng.io import files, pypsa_files, read_any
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


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `source`, `scn` and `days`, the arguments of `load_network`."""
    parser.add_argument(
        "source",
        metavar="NETWORK",
        help=f"a built-in case ({', '.join(cases.names())}), a PyPSA netCDF file or CSV folder, "
        "a GasLib, MATGAS or pandapipes file, or tables",
    )
    parser.add_argument("--scn", metavar="FILE", help="the scenario of a GasLib network")
    parser.add_argument("--days", type=int, metavar="N", help="repeat a built-in case's day")


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `h2` and `output`, for a command that solves one network."""
    parser.add_argument(
        "--h2",
        type=share,
        metavar="SHARE",
        help="hydrogen by volume, as 0.2 or 20%% (default: the network's own; 0 for a case)",
    )
    parser.add_argument(
        "-o", "--output", metavar="PATH", help="save the solved network: FILE.nc, or a CSV folder"
    )


def _existing(source: str) -> Path:
    path = Path(source).expanduser()
    if source and path.exists():
        return path
    beside = [str(path.with_name(p.name)) for p in path.parent.glob("*")] if path.name else []
    near = get_close_matches(source, [*cases.names(), *beside], 1)
    mend = f"did you mean {near[0]!r}?" if near else f"the cases are {', '.join(cases.names())}."
    raise ValueError(f"{source!r} is no file, folder or built-in case: {mend}")


def _refuse_scn(source: str, scn: object) -> None:
    if scn is not None:
        raise ValueError(f"--scn is for a GasLib network, which {source} is not: leave it out.")


def load_network(
    source: files.PathLike,
    scn: files.PathLike | None = None,
    days: int | None = None,
    h2_fraction: float | None = None,
) -> Network:
    """Open a network. A case's name goes before a file of that name; write ./name for the file."""
    source = os.fspath(source)
    if source in cases.names():
        _refuse_scn(source, scn)
        return cases.load(source, h2_fraction or 0.0, days=1 if days is None else days)
    path = _existing(source)
    if days is not None:
        raise ValueError(f"--days repeats a built-in case, which {source} is not: leave it out.")
    if all((path / name).is_file() for name in ("profiles.csv", "gas_buses.csv", "carriers.csv")):
        raise ValueError(
            f"{source} has the tables of a built-in case: give the case's name. For a folder that "
            "you can edit and run, save one with 'pypsa-hcng run six-bus -o FOLDER'."
        )
    if pypsa_files.recognises(path):
        _refuse_scn(source, scn)
    n = read_any(path) if scn is None else read_any(path, scn=scn)
    if h2_fraction is not None:
        n.hcng.set_gas(h2_fraction=h2_fraction)
    return n


def require_target(path: files.PathLike) -> Path:
    """Refuse a place where no network can be saved, before any work is spent."""
    path = Path(path).expanduser()
    if path.suffix.lower() == ".nc":
        return files.require_writable(path)
    if path.suffix and not path.is_dir():
        raise ValueError(f"{path}: give a name that ends in .nc, or a CSV folder without a suffix.")
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise ValueError(f"{path} is in use: give a new or empty folder, or a name ending in .nc.")
    if not path.exists():
        files.require_writable(path)
    return path


def save_network(n: Network, path: files.PathLike) -> None:
    """Write a netCDF file, or a CSV folder if the name has no suffix."""
    pypsa_files.write(n, require_target(path))
