"""`pypsa-hcng paper`: write the counterparts of the tables and figures of Qiu et al."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from pypsa_hcng.cli import arguments
from pypsa_hcng.io import files
from pypsa_hcng.network.errors import suggestion

#: Methods of `Study`, with the slow ones last.
_ITEMS = (
    *("figure1", "table2", "table3", "figure8", "figure9", "figure10", "figure11"),
    *("figure4", "table4", "figure3", "table1"),
)


def _items(text: str) -> list[str]:
    asked = [part.strip() for part in text.split(",")]
    for name in asked:
        if name not in _ITEMS:
            raise argparse.ArgumentTypeError(f"there is no {name!r}: {suggestion(name, _ITEMS)}")
    return [name for name in _ITEMS if name in asked]


def _blends(text: str) -> list[float]:
    shares = arguments.shares(text)
    if not any(shares):
        raise argparse.ArgumentTypeError("give a share above 0 to compare with plain natural gas")
    return shares


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "paper",
        help="write the counterparts of the paper's tables and figures",
        description="Run the studies of Qiu et al., DOI 10.17775/CSEEJPES.2022.07810, on the "
        "built-in cases. Their data differ from the paper's, and so do the numbers.",
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FOLDER", help="receives CSV and PNG files"
    )
    parser.add_argument(
        "--only", type=_items, metavar="ITEM,...", help=f"some of {', '.join(_ITEMS)}"
    )
    parser.add_argument(
        "--h2",
        type=_blends,
        metavar="SHARE,...",
        help="the blends to set beside 0 (default: 0.05 to 0.2 in steps of 0.05; of 0.01 in "
        "figure3). The figures of one dispatch show the highest",
    )
    parser.set_defaults(handler=paper)


def _folder(name: str) -> Path:
    folder = Path(name).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file: give the name of a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"The folder {folder} is read-only. Choose another.")
    return folder


def _save(result: Any, stem: Path) -> Path:
    is_table = isinstance(result, pd.DataFrame)
    path = stem.with_suffix(".csv" if is_table else ".png")
    with files.replacing(path) as temporary:
        if is_table:
            result.to_csv(temporary, float_format="%.10g")
        else:
            result.savefig(temporary, dpi=150)
    return path


def paper(args: argparse.Namespace) -> int:
    # Imported here, as the other commands need no matplotlib.
    import matplotlib.pyplot as plt

    from pypsa_hcng.studies.paper_results import NoSolution, Study

    folder, failed = _folder(args.output), False
    plt.switch_backend("agg")
    with tqdm(unit=" solves", disable=None, leave=False) as bar:
        study = Study(args.h2, bar.update)
        for name in args.only or _ITEMS:
            bar.set_description(name)
            item = getattr(study, name)
            try:
                results = item()
            except NoSolution as error:
                failed = True
                bar.write(f"{name} was not written: {error}", file=sys.stderr)
                continue
            for result in results:
                bar.write(f"{_save(result, folder / name)}: {item.__doc__}")
                if not isinstance(result, pd.DataFrame):
                    plt.close(result)
    return int(failed)
