"""Gas networks with hydrogen-enriched natural gas for PyPSA. Importing this adds `n.hcng`."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

import pypsa

from pypsa_hcng.accessor import HcngAccessor
from pypsa_hcng.components import clustering

__version__ = version("pypsa-hcng")
__all__ = ["HcngAccessor", "__version__"]

pypsa.Network.hcng = property(HcngAccessor, doc=HcngAccessor.__doc__)
clustering.install()

_LAZY = {
    "sweep": "studies.sweep",
    "read_gaslib": "io.gaslib",
    "read_matgas": "io.matgas",
    "read_pandapipes": "io.pandapipes",
    "read_tables": "io.tables",
}


def __getattr__(name: str) -> Any:
    if name in ("cases", "hooks", "weather"):
        return import_module(f"pypsa_hcng.{name}")
    if name in _LAZY:
        return getattr(import_module(f"pypsa_hcng.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'pypsa_hcng' has no attribute {name!r}")
