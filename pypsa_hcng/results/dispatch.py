"""The gas results of a solved model."""

import numpy as np

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.results import blend, write


def write_results(model: GasModel, x: np.ndarray) -> None:
    """Add the gas results to PyPSA's, from a solution indexed by label."""
    grid = model.grid
    write.write_zone_shares(grid)
    if len(grid.buses):
        pressure, start = x[model.pressure], None
        if model.start_pressure.size:
            start = write.pipe_content(grid, x[model.start_pressure], grid.steps.first)
        steady = model.options.storage(grid) == "steady"
        write.write_hydraulics(grid, pressure, write.pipe_content(grid, pressure), start, steady)
        blend.write_fixed_blend(grid)
