"""Writing a simulation's results to the network."""

from collections.abc import Iterator

import numpy as np
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.base import Hydraulics
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network.view import Rows
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.results import write
from pypsa_hcng.solve.simulation import exchanges
from pypsa_hcng.solve.simulation.case import SimulationCase
from pypsa_hcng.solve.simulation.controls import columns_of
from pypsa_hcng.solve.simulation.exchanges import fixed_at_inlet
from pypsa_hcng.transport.burners import local_ports
from pypsa_hcng.transport.nodes import Nodes

Series = tuple[Rows, str, np.ndarray]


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
        if each.rows.component in tables.STORAGE:
            found = exchanges.series(each.rows, each.power, case.dispatch)
            yield from ((each.rows, name, values) for name, values in found.items())
    yield from _link(view.pipes, state.flow, -state.flow)
    for kind, rows, part in columns_of(case.view):
        passed, fuel = state.passed[:, part], state.fuel[:, part]
        yield from _link(rows, passed * kind.modes(rows).draw, -passed)
        drives, owner = companions.of(rows, companions.DRIVE)
        yield from _link(drives, fuel[:, owner], 0 * fuel[:, owner])
    stores, bus = companions.of(view.buses, companions.LINEPACK)
    yield stores, "p", -view.at_both_ends(case.problem.packing(state.content))[:, bus]


def _drop_prices(n: Network) -> None:
    """A simulation has neither an objective nor prices."""
    pypsa_compat.set_objective(n, None)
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
        rows.write_result(name, shown(values))
    found = state.pressure, state.content, problem.packing(state.content)
    write.write_kinds(view, Hydraulics(*map(shown, found)))
    if nodes is None:
        write.write_fixed_blend(view)
        for name in write.our_series(view.n, "Bus") if not good.all() else ():
            view.buses.write_result(name, shown(view.buses[name]))
    else:
        write.write_shares(nodes, shown(state.share))
        for port in local_ports(view):
            step, row = np.nonzero(port.used)
            rate = port.rate(state.share[H2, step, port.bus[step, row]], (step, row))
            burning = port.used.any(axis=0)
            power = port.rows.result(f"p{port.port}")
            power[step, row] = -rate * port.rows.result("p")[step, row]
            rows = view.rows(port.rows.component, port.rows.names[burning])
            rows.write_result(f"p{port.port}", power[:, burning])
