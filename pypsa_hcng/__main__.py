"""`python -m pypsa_hcng` is the `pypsa-hcng` command."""

import sys

from pypsa_hcng.cli import main

if __name__ == "__main__":
    sys.exit(main())
