"""Gas networks with hydrogen-enriched natural gas for PyPSA. Importing this adds `n.hcng`."""

from importlib.metadata import version

from pypsa_hcng import cases, hooks, weather
from pypsa_hcng.accessor import HcngAccessor
from pypsa_hcng.convert import clustering
from pypsa_hcng.io.gaslib import read_gaslib
from pypsa_hcng.io.matgas import read_matgas
from pypsa_hcng.io.pandapipes import read_pandapipes
from pypsa_hcng.io.scigrid import read_scigrid
from pypsa_hcng.io.tables import read_tables
from pypsa_hcng.network import pypsa_compat
from pypsa_hcng.solve import plain
from pypsa_hcng.studies.sweep import sweep

__version__ = version("pypsa-hcng")
__all__ = [
    "__version__",
    "cases",
    "hooks",
    "read_gaslib",
    "read_matgas",
    "read_pandapipes",
    "read_scigrid",
    "read_tables",
    "sweep",
    "weather",
]

pypsa_compat.add_accessor(HcngAccessor)
pypsa_compat.patch_clustering(clustering.cluster)
pypsa_compat.patch_series_import()
plain.install()
