"""Ports whose rate follows the local blend: a turbine's power and heat, and CO₂ from burning.

The rates in the network's tables are those of the gas that the bus has under fixed blending.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pypsa_hcng.emissions import ports
from pypsa_hcng.kinds.turbine import efficiency_at, heat_at
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics.derivatives import Array


class LocalPort(NamedTuple):
    """One port of the rows that burn the gas of `bus`. Arrays are (step, row)."""

    rows: Rows
    port: str
    bus: np.ndarray
    used: np.ndarray
    #: The rate in the tables.
    stated: np.ndarray
    #: Turbines whose efficiency follows (30).
    turbine: np.ndarray
    #: `rate(shares, where)`: the delivery per unit of dispatch at the (step, row) index `where`.
    rate: Callable[[Array, tuple], Array]


def left_to_us(rows: Rows, column: str) -> np.ndarray:
    """(step, row) mask of the turbines for which the user has not set a column."""
    ours = rows.view.steps.stack(
        (rows.is_derived(column) & ~rows.varies(column) & ~rows.curved(column))[None]
    )
    return ours & (rows.text(KIND) == "GasTurbine")


def _port(rows: Rows, port: str, bus: np.ndarray, burns: np.ndarray, co2: np.ndarray) -> LocalPort:
    gas, stated = rows.view.gas, rows.rate(f"bus{port}")
    turbine = left_to_us(rows, "efficiency")
    heat = left_to_us(rows, "efficiency2") & (port == "2") & (rows.text("bus2") != "")
    power, constant = turbine & (port == "1"), rows.rate("bus1")
    carbon = np.isin(rows.text(f"bus{port}"), co2) & (stated > 0) & (rows.bus("bus0") >= 0)
    carbon &= rows.own_gas("bus0") != "hydrogen"
    blends, fossil = rows.view.blends, np.nan_to_num(rows[ports.FOSSIL_SHARE], nan=1.0)

    def rate(shares: Array, where: tuple) -> Array:
        share, burnt = blends.h2_share(shares), blends.fossil_share(shares)
        efficiency = np.where(turbine[where], efficiency_at(gas, share), constant[where])
        value = np.where(carbon[where], burnt / fossil[where], 1.0) * stated[where]
        value = np.where(heat[where], heat_at(gas, share, efficiency), value)
        return np.where(power[where], efficiency, value)

    used = burns & ((turbine & (stated != 0)) | heat | carbon)
    return LocalPort(rows, port, bus, used, stated, turbine, rate)


def local_ports(view: GasNetworkView) -> Iterator[LocalPort]:
    """The ports whose power depends on the blend."""
    buses = view.n.c.buses.static
    co2 = tables.row_names(buses)[tables.numbers(buses, ports.CO2_BUS, 0) > 0].to_numpy(object)
    for component in ("Link", "Process"):
        rows, names = view.rows(component), view.n.c[component].ports
        if not len(rows):
            continue
        at = np.array([rows.bus(f"bus{port}") for port in names])[:, None]
        gas = np.array([rows.rate(f"bus{port}") for port in names]) * (at >= 0)
        burns = rows.active & ((gas < 0).sum(axis=0) == 1) & ~(gas > 0).any(axis=0)
        bus = np.where(gas < 0, at, -1).max(axis=0)
        found = (_port(rows, port, bus, burns, co2) for port in names)
        yield from (port for port in found if port.used.any())
