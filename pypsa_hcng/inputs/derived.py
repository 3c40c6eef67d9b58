"""PyPSA columns that follow from our attributes and from the gas.

Keeping them current makes a plain `n.optimize()` a sound transport model of the same network.
"""

import numpy as np
from pypsa import Network

from pypsa_hcng.emissions import ports
from pypsa_hcng.kinds import KINDS, present
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import STATION
from pypsa_hcng.network.view import NAMES_A_GAS, GasNetworkView

#: Marks the station rows that are inactive only because the gas has no hydrogen.
_RESTING = "hcng_resting"


def _fill_unused_ports(n: Network) -> None:
    """PyPSA leaves NaN in the ports that a row lacks, and then warns of it."""
    for component in ("Link", "Process"):
        static = n.c[component].static
        for port in (port for port in tables.ports(static) if port > "bus1"):
            column = tables.coefficient(component, port)
            unused = (tables.text(static, port) == "") & np.isnan(tables.numbers(static, column))
            tables.write(n, component, unused, column, 1.0)


@np.errstate(all="ignore")
def refresh(
    n: Network, by_period: bool = True, tracked: bool = False, size_pipes: bool = True
) -> None:
    """Bring every derived column and companion row up to date.

    Values that were edited into nonsense pass here, and are refused before a solve. Only a
    transport model needs `size_pipes`.
    """
    gas = settings.gas_of(n)
    for c in n.components.values():
        if STATION in c.static and "active" in c.static:
            station = tables.numbers(c.static, STATION, 0)
            if c.static[STATION].dtype != float:  # flags mixed with blanks cannot be saved
                c.static[STATION] = station
            # A row that the user has taken out of service stays out.
            resting = tables.numbers(c.static, _RESTING, 0) > 0
            wanted = resting | (tables.numbers(c.static, "active") > 0)
            tables.write(n, c.name, station > 0, "active", wanted & (gas.h2_fraction > 0))
            tables.write(n, c.name, station > 0, _RESTING, 1.0 * wanted * (gas.h2_fraction == 0))
    for kind in KINDS.values():
        if kind.companion:
            kind.add_companions(GasNetworkView(n).kind(kind.name))
    view = GasNetworkView(n, by_period=by_period and bool(n.has_periods))
    view.gas = gas
    for kind, rows in present(view, KINDS):
        if size_pipes or kind.name != "Pipeline":
            kind.derive(rows, tracked)
    ports.follow_fossil_share(view, tracked)
    _fill_unused_ports(n)
    for static in (n.c[name].static for name in NAMES_A_GAS):
        if "gas" in static and static["gas"].isna().any():  # text with blanks cannot be saved
            static["gas"] = tables.text(static, "gas")
