"""Residuals of the mixing equations and the gas quality limits of tracked blending."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_hcng.kinds.law import Residuals
from pypsa_hcng.network.options import Options
from pypsa_hcng.physics import mixing, tolerances
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.physics.quality import MEASURES, quality
from pypsa_hcng.results.write import result_streams
from pypsa_hcng.transport.burners import local_ports
from pypsa_hcng.transport.nodes import Nodes, restores_hydrogen

#: The name and unit of each measure of quality, and by how much it may pass a limit.
_QUALITY = {
    "h2": ("hydrogen limit", "by volume", 1e-5),
    "wobbe": ("Wobbe limit", "MJ/m³", 2e-4),
    "relative_density": ("relative density limit", "", 1e-5),
}
#: The share of a node's intake that may go unaccounted for.
_UNACCOUNTED = 1e-6


def _mixing(
    nodes: Nodes, options: Options, shares: np.ndarray, demand: float
) -> Iterator[Residuals]:
    """Plain upwind mixing. The tolerance takes in what the solver's rounded corner moves."""
    view, cells = nodes.view, nodes.cells
    if not options.restore and options.initial_h2_fraction is None:
        options = replace(options, initial_h2_fraction=True)
    streams = result_streams(nodes, options)
    unknown = np.isnan(streams.source).any(axis=0) & (options.initial_h2_fraction is True)
    equations = streams.at(streams.amount, 0.0)
    flat, size = shares.reshape(len(shares), -1), shares[H2].size
    error = equations.residual(flat)
    # Of a start that is not reported we only know that its share lies between 0 and 1.
    held = np.bincount(streams.receiver[unknown], equations.weight[unknown], size)
    if unknown.any():
        half = equations._replace(source=np.where(unknown, 0.5, streams.source))
        error = np.maximum(np.abs(half.residual(flat)) - held / 2, 0)
    corners = np.bincount(streams.receiver, streams.two_way, size) + 1
    allowed = _UNACCOUNTED * equations.intake(size)
    allowed += corners * max(nodes.width, mixing.STAGNANT * demand)
    error, allowed = (
        np.abs(error).reshape(shares.shape).max(axis=0),
        allowed.reshape(shares.shape[1:]),
    )
    for name, rows, which in (
        ("hydrogen balance", view.buses, nodes.of_buses),
        ("hydrogen in stores", nodes.stores, nodes.of_stores),
        ("hydrogen in storage units", nodes.units, nodes.of_units),
    ):
        if len(rows):
            yield Residuals(name, "MW", rows, error[:, which], allowed[:, which])
    if len(cells):
        worst, least = (
            reduce.reduceat(part[:, nodes.of_cells], cells.first, axis=1)
            for reduce, part in ((np.maximum, error), (np.minimum, allowed))
        )
        yield Residuals("hydrogen transport", "MW", view.pipes, worst, least)
        mean = nodes.blends.fractions(nodes.pipe_shares(shares))[H2]
        yield Residuals(
            "pipe blend", "by volume", view.pipes, view.pipes["h2_fraction"] - mean, 1e-6
        )


def _hydrogen_total(nodes: Nodes, shares: np.ndarray, demand: float) -> Residuals:
    """What each island gains from a free start, which has the blend of the end."""
    view, pipes, steps = nodes.view, nodes.view.pipes, nodes.view.steps
    content = pipes.result("linepack")
    start = content - (pipes.result("inflow") - pipes.result("outflow")) * steps.hours
    usual = mixing.of_hydrogen(np.full((1, 1), view.gas.h2_energy_share))
    own = nodes.pipe_shares(shares)[:, steps.last]
    gained = mixing.gained(usual, own, start[steps.first], content[steps.last])
    island, error = view.islands[pipes.bus("bus0")], np.zeros(content.shape)
    error[steps.last] = np.abs([view.at_buses(each, island) for each in gained]).max(axis=0)[
        :, island
    ]
    return Residuals(
        "hydrogen total", "MWh", pipes, error, 10 * tolerances.balance(demand) * steps.hours
    )


def _ports(nodes: Nodes, shares: np.ndarray) -> Iterator[Residuals]:
    """Power, heat and CO₂ from burning the local blend."""
    for port in local_ports(nodes.view):
        rows, where = port.rows, np.nonzero(port.used)
        if rows.component == "Link" and port.port == "0":
            continue
        fuel, error = (
            rows.result("p0" if rows.component == "Link" else "p"),
            np.zeros(port.used.shape),
        )
        rate = port.rate(shares[H2, where[0], port.bus[where]], where)
        error[where] = rows.result(f"p{port.port}")[where] + rate * fuel[where]
        name = f"output at bus{port.port} of a burning {rows.component}"
        yield Residuals(name, "MW", rows, error, tolerances.flow(fuel / 10) + nodes.width)


def blend_residuals(
    nodes: Nodes, options: Options, shares: np.ndarray, demand: float
) -> Iterator[Residuals]:
    """Mixing at every node, and each bus's limits and reported quality."""
    yield from _mixing(nodes, options, shares, demand)
    yield from _ports(nodes, shares)
    if len(nodes.cells) and restores_hydrogen(options, nodes.view):
        yield _hydrogen_total(nodes, shares, demand)
    buses = nodes.view.buses
    local = quality(nodes.view.gas, buses["h2_fraction"])
    for measure in MEASURES:
        low, high, value = buses[f"{measure}_min"], buses[f"{measure}_max"], getattr(local, measure)
        if not (np.isnan(low) & np.isnan(high)).all():
            name, unit, allowed = _QUALITY[measure]
            yield Residuals(
                name,
                unit,
                buses,
                np.fmax(np.fmax(low - value, value - high), 0),
                allowed,
                is_limit=True,
            )
    yield Residuals("Wobbe index", "MJ/m³", buses, buses["wobbe_index"] - local.wobbe, 1e-4)
    yield Residuals(
        "CO₂ intensity", "t/MWh", buses, buses["co2_intensity"] - local.co2_intensity, 1e-6
    )
