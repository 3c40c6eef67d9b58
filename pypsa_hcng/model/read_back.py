"""The gas results of a solved model."""

import numpy as np

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.shares import Tracking
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.results import blend, write

#: Gas that no source reaches is tied to the solver's share by this part of a stagnant flow.
_HOLD = 1e-4


def _mixed_shares(tracking: Tracking, x: np.ndarray) -> np.ndarray:
    """The shares that the flows give exactly. The solver's are loose where little gas moves."""
    width, found = tracking.nodes.width, x[tracking.shares]
    equations = tracking.streams.at(x[tracking.streams.amount], width)
    exact = equations.solve(found.ravel(), _HOLD * width).reshape(found.shape)
    return np.clip(exact, tracking.low, tracking.high)


def _overwrite(
    view: GasNetworkView, rows: Rows, name: str, values: np.ndarray, used: np.ndarray
) -> None:
    if name in view.n.c[rows.component].dynamic:
        write.write_series(view, rows, name, np.where(used, values, rows.result(name)))


def _write_local_ports(view: GasNetworkView, tracking: Tracking, x: np.ndarray) -> None:
    """PyPSA has written each port at its stated rate; put in the power at the local blend."""
    for port, power in tracking.ports:
        rows, name, used = view.rows(port.rows.component), f"p{port.port}", power >= 0
        buses = view.rows("Bus")
        step, which = np.nonzero(used)
        net = buses.result("p").copy()
        at = buses.names.get_indexer(rows.text(f"bus{port.port}")[which])
        np.add.at(net, (step, at), (x[power] + rows.result(name))[used])
        write.write_series(view, buses, "p", net)
        for series in (name, "p") if (rows.component, name) == ("Link", "p0") else (name,):
            _overwrite(view, rows, series, -x[power], used)


def write_results(model: GasModel, x: np.ndarray) -> None:
    """Add the gas results to PyPSA's, from a solution indexed by label."""
    view, tracking, first = model.view, model.tracking, model.view.steps.first
    write.write_zone_shares(view)
    if not len(view.buses):
        return
    fluid = start_fluid = view.fluid
    if tracking is None:
        blend.write_fixed_blend(view)
    else:
        nodes, shares = tracking.nodes, _mixed_shares(tracking, x)
        blend.write_shares(nodes, shares)
        _write_local_ports(view, tracking, x)
        in_pipes = nodes.pipe_shares(shares)
        fluid = nodes.blends(in_pipes)
        if (labels := tracking.contents.start_shares) is not None:
            cyclic = labels == tracking.contents.shares[view.steps.last]
            start_fluid = nodes.blends(np.where(cyclic, in_pipes[view.steps.last], x[labels]))
    pressure, start = x[model.pressure], None
    if model.start_pressure.size:
        start = write.pipe_content(view, x[model.start_pressure], first, start_fluid)
    content = write.pipe_content(view, pressure, fluid=fluid)
    write.write_hydraulics(view, pressure, content, start, model.options.storage(view) == "steady")
