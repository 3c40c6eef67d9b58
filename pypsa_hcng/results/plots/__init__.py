"""`n.hcng.plot`: figures of the gas side."""

from pypsa_hcng.results.plots.accessor import Plots

__all__ = ["Plots"]
