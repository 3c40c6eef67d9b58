"""Read and solve the public GasLib and MATGAS cases in HCNG_DATA, and print a Markdown table."""

import logging
import sys
from pathlib import Path

import pypsa
from expansion import OPTIMA

from pypsa_hcng.io import read_any
from pypsa_hcng.network.attributes import HYDRAULIC

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))
from support import DATA

PATTERNS = ("gaslib/*/*.net", "matgas/*.m", "matgas_power/GasLib*.m", "matgas_power/belgian*.m")


def main() -> None:
    if not DATA.is_dir():
        sys.exit("The public data sets are absent: set HCNG_DATA to their folder.")
    pypsa.options.params.optimize.log_to_console = False
    pypsa.options.api.legacy_string_dtype = False
    logging.disable(logging.WARNING)
    print("| Case | Buses | Connections | Result |\n|---|---|---|---|")
    for path in (path for pattern in PATTERNS for path in sorted(DATA.glob(pattern))):
        if path.stem in OPTIMA:  # these need new pipes, and are those of expansion.py
            continue
        n = read_any(path)
        status, condition = n.hcng.optimize(time_limit=120)
        result = "solves" if status == "ok" else condition
        links = n.links.hcng_kind.isin(HYDRAULIC).sum()
        print(f"| {path.name} | {len(n.hcng.gas_buses)} | {links} | {result} |", flush=True)


if __name__ == "__main__":
    main()
