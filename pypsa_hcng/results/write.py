"""Writing gas results to the network, reading the blend back, and clearing stale results."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import KINDS, present
from pypsa_hcng.kinds.base import Hydraulics
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network.attributes import MIXTURE_SERIES
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.transport.nodes import Handover, Nodes
from pypsa_hcng.transport.streams import Amounts, Streams, streams_of


def _series_names(view: GasNetworkView, what: str) -> list[str]:
    """The series of each tracked gas. Further ones are numbered from 1, as they were added."""
    numbers = (list(view.gas.gases).index(name) + 1 for name in view.blends.names[1:])
    return [f"h2_{what}", *(f"gas_{number}_{what}" for number in numbers)]


def _write_fractions(rows: Rows, fractions: Array, what: str = "fraction") -> None:
    """The first series has all hydrogen, also that in the further gases."""
    values = rows.view.blends.h2_fraction(fractions), *fractions[1:]
    for name, own in zip(_series_names(rows.view, what), values, strict=True):
        rows.write_result(name, np.where(rows.active, own, np.nan), whole=rows.component == "Bus")


def read_fractions(rows: Rows, what: str = "fraction") -> np.ndarray:
    """The (gas, step, row) volume fractions in the results."""
    fractions = np.array([rows[name] for name in _series_names(rows.view, what)])
    fractions[H2] -= rows.view.blends.h2_fraction([0.0, *fractions[1:]])
    return fractions


def _write_buses(view: GasNetworkView, fractions: Array) -> None:
    _write_fractions(view.buses, fractions)
    local = view.blends.quality(fractions)
    for name, values in (
        ("wobbe_index", local.wobbe),
        ("hhv", local.hhv),
        ("relative_density", local.relative_density),
        ("co2_intensity", local.co2_intensity),
    ):
        view.buses.write_result(name, values, whole=True)


def write_fixed_blend(view: GasNetworkView) -> None:
    """Write the network's blend, but a pure gas or a zone's own blend at a bus on its own.

    The mixing zones' shares must have been written.
    """
    fraction = np.full((view.steps.size, len(view.buses)), float(view.gas.h2_fraction))
    ports: list[tuple[Rows, str, Array]] = [
        (rows, port, pure)
        for kind, rows in present(view, KINDS)
        for port, pure in kind.pure_ports.items()
    ]
    zones, alone = view.kind("MixingZone"), np.append(~view.joined, False)
    ports.sort(key=lambda port: (port[0] is zones, port[2]))  # the last one on a bus counts
    for rows, port, own in [*ports, (zones, "bus", zones["h2_fraction"])]:
        on = alone[rows.bus(port)] & rows.active.any(axis=0)
        fraction[:, rows.bus(port)[on]] = np.broadcast_to(own, rows.active.shape)[:, on]
    _write_buses(view, view.blends.of_named(view.own_gas, fraction * (view.own_gas == "")))


def _cell_series(nodes: Nodes) -> Iterator[tuple[Rows, str, np.ndarray]]:
    """For each place along the split pipes: the pipes that have it, its series, and its nodes."""
    cells, view = nodes.cells, nodes.view
    split = cells.counts[cells.pipe] > 1
    for place in np.unique(cells.place[split]):
        here = split & (cells.place == place)
        rows = view.rows("Link", view.pipes.names[cells.pipe[here]])
        yield rows, f"cell_{place + 1}", nodes.of_cells[here]


def write_shares(nodes: Nodes, shares: np.ndarray) -> None:
    """Write the volume fractions and the buses' gas quality, from energy shares."""
    view, fractions = nodes.view, np.array(nodes.blends.fractions(shares))
    _write_buses(view, fractions[..., nodes.of_buses])
    for rows, what, values in (
        (view.pipes, "fraction", nodes.blends.fractions(nodes.pipe_shares(shares))),
        (nodes.stores, "fraction", fractions[..., nodes.of_stores]),
        (nodes.units, "fraction", fractions[..., nodes.of_units]),
        *((rows, what, fractions[..., which]) for rows, what, which in _cell_series(nodes)),
    ):
        if len(rows):
            _write_fractions(rows, values, what)


def read_shares(nodes: Nodes) -> np.ndarray:
    """The energy shares in the results. What is out of service has the network's blend."""
    view = nodes.view
    blend = view.blends.of_hydrogen(np.full((1, 1), view.gas.h2_fraction))

    def read(rows: Rows, what: str = "fraction") -> np.ndarray:
        return np.where(rows.active, read_fractions(rows, what), blend)

    parts = read(view.buses), read(view.pipes)[..., nodes.cells.pipe]
    fractions = np.concatenate([*parts, read(nodes.stores), read(nodes.units)], axis=-1)
    for rows, what, which in _cell_series(nodes):
        fractions[..., which] = read(rows, what)
    return view.blends.shares(fractions)


def current_view(n: Network) -> GasNetworkView:
    """The solved snapshots, unless the gases have changed since."""
    view = solved_view(n)[0]
    if not len(view.buses):
        raise ValueError("The network has no gas bus: add one with n.hcng.add('GasBus', ...).")
    wobbe = view.blends.quality(read_fractions(view.buses)).wobbe
    if not np.allclose(wobbe, view.buses["wobbe_index"], rtol=1e-6, atol=0):
        raise ValueError("The gases or buses have changed since the last solve: solve it again.")
    return view


def handover(n: Network, snapshot: Any) -> Handover:
    """The blend after a solved snapshot, as the `initial_h2_fraction` of the next solve."""
    nodes = Nodes(GasNetworkView(n, n.snapshots[[n.snapshots.get_loc(snapshot)]]))
    shares = read_shares(nodes)
    return Handover(np.where(np.isnan(shares), nodes.usual_shares[:, None], shares))


def _dispatch(rows: Rows, name: str) -> np.ndarray:
    if name.endswith("_piecewise"):
        return -rows.result(name.removesuffix("_piecewise"))
    return rows.result("p0" if rows.component == "Link" else name)


def result_streams(nodes: Nodes, options: Options) -> Streams:
    """The streams whose amounts are the network's results."""
    view, pipes = nodes.view, nodes.view.pipes
    packing = pipes.result("inflow") - pipes.result("outflow")
    before = pipes.result("linepack") - packing * view.steps.hours
    faces = nodes.cells.face_flows(pipes.result("p0"), packing)
    steady = options.storage(view) == "steady"
    return streams_of(nodes, options, Amounts(_dispatch, faces, None if steady else before, 1.0))


def _series() -> dict[str, tuple[str, ...]]:
    found: dict[str, dict] = {}
    for kind in KINDS.values():
        own = (result.series for result in kind.results if result.series != "p0")
        found.setdefault(kind.schema.component, {}).update(dict.fromkeys(own))
    stores = dict.fromkeys(tables.STORAGE, ("h2_fraction",))
    return {component: tuple(names) for component, names in found.items()} | stores


#: Our result series, by PyPSA component.
SERIES = _series()


def our_series(n: Network, component: str) -> list[str]:
    """The names of the gas results that a PyPSA component has now, those of pipe cells included."""
    known = SERIES.get(component, ())
    return [x for x in n.c[component].dynamic if x in known or MIXTURE_SERIES.fullmatch(x)]


def write_kinds(view: GasNetworkView, found: Hydraulics) -> None:
    """Let each kind write its results. PyPSA's flows must be in the network already."""
    for kind, rows in present(view, KINDS):
        kind.write_results(rows, found)


def clear(n: Network, snapshots: pd.Index, ours_only: bool = False) -> None:
    """Blank the results of some snapshots, so that none can pass for a solution."""
    everything = len(snapshots) == len(n.snapshots)
    for c in n.components:
        outputs = [] if ours_only else c.defaults.index[c.defaults.status == "Output"]
        ours = our_series(n, c.name)
        for name in [name for name in (*outputs, *ours) if name in c.dynamic]:
            frame = c.dynamic[name]
            if everything and name in ours:
                del c.dynamic[name]
            elif everything:
                c.dynamic[name] = frame.iloc[:, :0]
            elif len(frame.columns):
                c.dynamic[name] = frame.mask(
                    pd.Series(frame.index.isin(snapshots), frame.index), axis=0
                )
        for name in [name for name in outputs if name.endswith("_nom_opt") or name == "mu"]:
            c.static[name] = c.defaults.default[name]
    if not ours_only:
        pypsa_compat.set_objective(n, None)


def limit_prices(view: GasNetworkView, blank: bool = False) -> None:
    """Where a bus sheds all its load, more load would be shed too, so its price is that cost.

    The dual of its balance may be any higher number. With `blank`, no price is known.
    """
    buses, generators, loads = view.rows("Bus"), view.rows("Generator"), view.rows("Load")
    sheds = generators.active & generators.sheds
    if not (blank or sheds.any()):
        return
    price, (unserved, demand) = buses.result("marginal_price"), np.zeros((2, *buses.active.shape))
    at, power = buses.names.get_indexer(generators.text("bus")), generators.result("p") * sheds
    np.add.at(unserved.T, at, (generators["sign"] * power).T)
    drawn = -loads["sign"] * loads["p_set"] * loads.active
    np.add.at(demand.T, buses.names.get_indexer(loads.text("bus")), drawn.T)
    cost = generators["marginal_cost"] + 2 * generators["marginal_cost_quadratic"] * power
    highest = np.full(price.shape, -np.inf)
    np.maximum.at(
        highest.T,
        at,
        np.where(sheds & (power > 0), cost / np.where(sheds, generators["sign"], 1), -np.inf).T,
    )
    all_shed = (demand > 0) & (unserved > (1 - 1e-4) * demand)
    price = np.where(all_shed, np.minimum(price, highest), price)
    buses.write_result("marginal_price", np.nan if blank else price)
