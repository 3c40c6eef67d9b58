"""Writing a simulation's results to the network."""

from collections.abc import Iterator

import numpy as np
from pypsa import Network

from pypsa_hcng.kinds import companions, modes
from pypsa_hcng.network.view import Rows
from pypsa_hcng.results import blend, write
from pypsa_hcng.solve.simulation import exchanges
from pypsa_hcng.solve.simulation.case import SimulationCase
from pypsa_hcng.solve.simulation.exchanges import fixed_at_inlet
from pypsa_hcng.transport.burners import local_ports
from pypsa_hcng.transport.nodes import Nodes

Series = tuple[Rows, str, np.ndarray]


def drawn(rows: Rows, passed: np.ndarray | float) -> np.ndarray:
    """The `p0` of controls: it includes the fuel of a compressor that has no drive."""
    own_drive = companions.has_drive(rows.static)[: len(rows)]
    return passed * (1 + np.nan_to_num(rows["fuel_share"][:1]) * ~own_drive)


def _link(rows: Rows, p0: np.ndarray, p1: np.ndarray) -> Iterator[Series]:
    yield from ((rows, name, values) for name, values in (("p", p0), ("p0", p0), ("p1", p1)))


def _flows(case: SimulationCase) -> Iterator[Series]:
    """PyPSA's own series of all that touches a gas bus."""
    view, state = case.view, case.state
    for each in case.exchanges:
        added = each.added(state.slack_injection)
        yield each.rows, "p", each.power + added
        for port in each.ports if each.ports[0].name else ():
            yield each.rows, f"p{port.name}", -(port.feed + added * port.rate)
        if each.rows.component in exchanges.LEVELS:
            found = exchanges.series(each.rows, each.power, case.dispatch)
            yield from ((each.rows, name, values) for name, values in found.items())
    yield from _link(view.pipes, state.flow, -state.flow)
    for kind, rows, part in case.control_rows():
        passed, fuel = state.passed[:, part], state.fuel[:, part]
        yield from _link(rows, drawn(rows, passed), -passed)
        if kind == "Compressor":
            drives = view.rows("Link", modes.drive_names(rows))
            fuel = fuel[:, modes.drive_names(rows).get_indexer(drives.names)]
            yield from _link(drives, fuel, 0 * fuel)
    stores = view.rows("Store", view.buses.names + companions.LINEPACK.suffix)
    yield stores, "p", -view.at_both_ends(case.problem.packing(state.content))[:, stores.bus("bus")]


def _drop_prices(n: Network) -> None:
    """A simulation has neither an objective nor prices."""
    n._objective = None
    for c in n.components:
        for name, frame in list(c.dynamic.items()):
            if (name == "marginal_price" or name.startswith("mu_")) and len(frame.columns):
                c.dynamic[name] = frame.iloc[:, :0]
    if len(constraints := n.c.global_constraints.static):
        constraints["mu"] = np.nan


def write_results(case: SimulationCase, nodes: Nodes | None, good: np.ndarray) -> None:
    """Write the steps that are `good`, and NaN for the others. `nodes` is for tracked blending."""
    view, state, problem = case.view, case.state, case.problem

    def shown(values: np.ndarray) -> np.ndarray:
        return np.where(good[:, None], values + 0.0, np.nan)

    flows = [series for series in _flows(case) if len(series[0])]
    if fixed_at_inlet(view.n):
        view.n.c.processes.dynamic["p_set"] = view.n.c.processes.dynamic["p"].copy()
    write.clear(view.n, view.n.snapshots, ours_only=True)
    _drop_prices(view.n)
    for rows, name, values in flows:
        write.write_series(view, rows, name, shown(values))
    view.forget_results()
    first = view.steps.first
    start = np.where(problem.per_hour > 0, problem.earlier(state.content), state.content)[first]
    steady = case.options.storage(view) == "steady"
    write.write_hydraulics(view, shown(state.pressure), shown(state.content), start, steady)
    write.write_zone_shares(view)
    view.forget_results()
    if nodes is None:
        blend.write_fixed_blend(view)
        for name in write.our_series(view.n, "Bus") if not good.all() else ():
            write.write_series(view, view.buses, name, shown(view.buses[name]))
    else:
        blend.write_shares(nodes, shown(state.share))
        for port in local_ports(view):
            step, row = np.nonzero(port.used)
            rate = port.rate(state.share[step, port.bus[step, row]], (step, row))
            burning = port.used.any(axis=0)
            power = port.rows.result(f"p{port.port}")
            power[step, row] = -rate * port.rows.result("p")[step, row]
            rows = view.rows(port.rows.component, port.rows.names[burning])
            write.write_series(view, rows, f"p{port.port}", power[:, burning])
    view.forget_results()
