"""The gas results of a solved model."""

import numpy as np

from pypsa_hcng.components.grid import Grid, Rows
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.tracking.shares import Tracking
from pypsa_hcng.results import blend, write

#: Gas that no source reaches is tied to the solver's share by this part of a stagnant flow.
_HOLD = 1e-4


def _mixed_shares(tracking: Tracking, x: np.ndarray) -> np.ndarray:
    """The shares that the flows give exactly. The solver's are loose where little gas moves."""
    width, found = tracking.nodes.width, x[tracking.shares]
    equations = tracking.streams.at(x[tracking.streams.amount], width)
    exact = equations.solve(found.ravel(), _HOLD * width).reshape(found.shape)
    return np.clip(exact, tracking.low, tracking.high)


def _overwrite(grid: Grid, rows: Rows, name: str, values: np.ndarray, used: np.ndarray) -> None:
    if name in grid.n.c[rows.component].dynamic:
        write.write_series(grid, rows, name, np.where(used, values, rows.result(name)))


def _write_local_ports(grid: Grid, tracking: Tracking, x: np.ndarray) -> None:
    """PyPSA has written each port at its stated rate; put in the power at the local blend."""
    for port, power in tracking.ports:
        rows, name, used = grid.rows(port.rows.component), f"p{port.port}", power >= 0
        buses = grid.rows("Bus")
        step, which = np.nonzero(used)
        net = buses.result("p").copy()
        at = buses.names.get_indexer(rows.text(f"bus{port.port}")[which])
        np.add.at(net, (step, at), (x[power] + rows.result(name))[used])
        write.write_series(grid, buses, "p", net)
        for series in (name, "p") if (rows.component, name) == ("Link", "p0") else (name,):
            _overwrite(grid, rows, series, -x[power], used)


def write_results(model: GasModel, x: np.ndarray) -> None:
    """Add the gas results to PyPSA's, from a solution indexed by label."""
    grid, tracking, first = model.grid, model.tracking, model.grid.steps.first
    write.write_zone_shares(grid)
    if not len(grid.buses):
        return
    fluid = start_fluid = grid.fluid
    if tracking is None:
        blend.write_fixed_blend(grid)
    else:
        nodes, shares = tracking.nodes, _mixed_shares(tracking, x)
        blend.write_shares(nodes, shares)
        _write_local_ports(grid, tracking, x)
        in_pipes = nodes.pipe_shares(shares)
        fluid = nodes.blends(in_pipes)
        if (labels := tracking.contents.start_shares) is not None:
            cyclic = labels == tracking.contents.shares[grid.steps.last]
            start_fluid = nodes.blends(np.where(cyclic, in_pipes[grid.steps.last], x[labels]))
    pressure, start = x[model.pressure], None
    if model.start_pressure.size:
        start = write.pipe_content(grid, x[model.start_pressure], first, start_fluid)
    content = write.pipe_content(grid, pressure, fluid=fluid)
    write.write_hydraulics(grid, pressure, content, start, model.options.storage(grid) == "steady")
