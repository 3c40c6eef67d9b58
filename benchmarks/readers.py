"""Read and solve the public GasLib and MATGAS cases in HCNG_DATA, and print a Markdown table."""

import logging
import os
import sys
from pathlib import Path
from time import process_time

import pypsa

from pypsa_hcng.io.formats import read_any

DATA = Path(os.environ.get("HCNG_DATA", Path(__file__).parents[2] / "shared" / "data"))
PATTERNS = ("gaslib/*/*.net", "matgas/*.m", "matgas_power/GasLib*.m", "matgas_power/belgian*.m")


def main() -> None:
    if not DATA.is_dir():
        sys.exit("The public data sets are absent: set HCNG_DATA to their folder.")
    pypsa.options.params.optimize.log_to_console = False
    logging.disable(logging.WARNING)
    print("| Case | Buses | Connections | Result | CPU seconds |\n|---|---|---|---|---|")
    for path in (path for pattern in PATTERNS for path in sorted(DATA.glob(pattern))):
        began = process_time()
        n = read_any(path)
        status, condition = n.hcng.optimize()
        result = "solves" if status == "ok" else f"{condition}: {n.hcng.report.message}"
        row = [
            path.name,
            len(n.hcng.gas_buses),
            len(n.links),
            result,
            f"{process_time() - began:.1f}",
        ]
        print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
