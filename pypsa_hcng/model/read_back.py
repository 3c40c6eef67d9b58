"""The gas results of a solved model."""

import numpy as np

from pypsa_hcng.kinds.base import Hydraulics
from pypsa_hcng.kinds.pipeline import content_at, idle_content, last_in_service, through_outages
from pypsa_hcng.model import strands
from pypsa_hcng.model.gas_model import GasModel, Tracking
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.results import write

#: Where less than this many rounding widths of gas move, the flows do not determine a share. It
#: then keeps the solver's value, on which the line pack rests.
_HOLD = 1e3


def _mixed_shares(tracking: Tracking, x: np.ndarray) -> np.ndarray:
    """The shares that the flows give exactly, wherever gas moves."""
    width, found = tracking.nodes.width, x[tracking.shares]
    equations = tracking.streams.at(x[tracking.streams.amount], width)
    exact = equations.solve(found.reshape(len(found), -1), _HOLD * width).reshape(found.shape)
    return np.clip(exact, tracking.low, tracking.high)


def _overwrite(
    view: GasNetworkView, rows: Rows, name: str, values: np.ndarray, used: np.ndarray
) -> None:
    if name in view.n.c[rows.component].dynamic:
        rows.write_result(name, np.where(used, values, rows.result(name)))


def _write_local_ports(view: GasNetworkView, tracking: Tracking, x: np.ndarray) -> None:
    """PyPSA has written each port at its stated rate; put in the power at the local blend."""
    for port, power in tracking.ports:
        rows, name, used = view.rows(port.rows.component), f"p{port.port}", power >= 0
        buses = view.rows("Bus")
        step, which = np.nonzero(used)
        net = buses.result("p").copy()
        at = buses.names.get_indexer(rows.text(f"bus{port.port}")[which])
        np.add.at(net, (step, at), (x[power] + rows.result(name))[used])
        buses.write_result("p", net)
        for series in (name, "p") if (rows.component, name) == ("Link", "p0") else (name,):
            _overwrite(view, rows, series, -x[power], used)


def write_results(model: GasModel, x: np.ndarray) -> None:
    """Add the gas results to PyPSA's, from a solution indexed by label."""
    strands.round_off_unbuilt(model)
    steps, tracking = model.view.steps, model.tracking
    view = model.view.as_built() if model.view.kind(*HYDRAULIC).chosen.any() else model.view
    fluid = start_fluid = None
    if tracking is not None:
        nodes, shares = tracking.nodes, _mixed_shares(tracking, x)
        write.write_shares(nodes, shares)
        _write_local_ports(view, tracking, x)
        in_pipes = nodes.pipe_shares(shares)
        fluid = nodes.blends(in_pipes)
        if (first := tracking.contents.start_shares) is not None:
            cyclic = first == tracking.contents.shares[:, steps.last]
            start_fluid = nodes.blends(np.where(cyclic, in_pipes[:, steps.last], x[first]))
    pressure = x[model.pressure].reshape(steps.size, len(view.buses))
    pipes, storage = view.pipes, model.options.storage(view)
    content, previous = content_at(pipes, pressure, fluid=fluid), steps.previous.copy()
    start = np.zeros(content.shape) if pipes.in_service.all() else idle_content(pipes)
    if model.start_pressure.size:
        at_pressure = content_at(pipes, x[model.start_pressure], steps.first, start_fluid)
        start[steps.first] = np.where(np.isnan(model.handed_on), at_pressure, model.handed_on)
    previous[(steps.first & (storage != "cyclic")) | (storage == "steady")] = -1
    origin = last_in_service(pipes.in_service, previous)
    content = through_outages(content, start, pipes.in_service, origin)
    before = np.where(previous[:, None] < 0, start, content[previous])
    packing = 0.0 if storage == "steady" else (content - before) / steps.hours
    write.write_kinds(view, Hydraulics(pressure, content, packing, fluid))
    if tracking is None and len(view.buses):
        write.write_fixed_blend(view)
