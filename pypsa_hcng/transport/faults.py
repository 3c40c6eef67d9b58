"""What tracked blending cannot follow, and so refuses."""

from collections.abc import Iterator

import numpy as np

from pypsa_hcng.kinds import KINDS, present
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import Rows
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.transport import burners, streams
from pypsa_hcng.transport.nodes import Nodes
from pypsa_hcng.transport.streams import Amounts, reachable_range, streams_of


def _irregular(rows: Rows, used: np.ndarray, takes_gas: np.ndarray) -> Iterator[str]:
    """Rows with a delay, and those with a curve that take gas whose blend varies."""
    delayed = np.zeros(len(rows), bool)
    for column in (name for name in rows.table if name.rstrip("0123456789") == "delay"):
        delayed |= rows.native(column, 0)[: len(rows)] != 0
    yield from rows.complain(used & delayed, "tracked blending cannot follow a delay. Set it to 0.")
    for name in rows.view.n.c[rows.component].piecewise:
        if name.startswith(("efficiency", "rate")):
            message = f"tracked blending cannot follow a piecewise {name}. Give a number."
            yield from rows.complain(used & takes_gas & rows.curved(name)[: len(rows)], message)


def _unknown_gas(nodes: Nodes) -> Iterator[str]:
    view = nodes.view
    for each in streams.deliveries(view):
        yield from _irregular(each.rows, each.used, each.upstream >= 0)
        yield from each.rows.complain(
            each.used & (each.upstream < 0) & np.isnan(each.source[H2]),
            "tracked blending cannot tell which gas it feeds into a gas bus. Give it a gas or an "
            "h2_fraction, use an Injection for hydrogen, or make the bus it draws from a GasBus.",
        )
    for port in burners.local_ports(view):
        yield from _irregular(port.rows, port.used, port.used)
    for component in ("Link", "Process", "Load"):
        rows = view.rows(component)
        stated = rows.native("h2_fraction")[: len(rows)]
        if component == "Load":
            stated = rows["h2_fraction"]
        message = "h2_fraction is outside 0 to 1. Give a fraction by volume."
        yield from rows.complain((stated < 0) | (stated > 1), message)
    message = "its level may fall below 0, where gas has no blend. Set e_min_pu to 0 or more."
    yield from nodes.stores.complain(nodes.stores["e_min_pu"] < 0, message)
    for rows in (nodes.stores, nodes.units):
        yield from rows.complain(rows["sign"] <= 0, "a store of gas needs a positive sign.")


def _impure_inputs(nodes: Nodes) -> Iterator[str]:
    """Components that need a pure gas, on a gas bus to which a blend can come."""
    view = nodes.view
    nothing = np.zeros((view.steps.size, len(nodes.cells.face_pipe)))
    amounts = Amounts(lambda rows, _: np.zeros(rows.active.shape), nothing, None, 1.0)
    least, most = reachable_range(nodes, streams_of(nodes, Options(), amounts))
    mixed = {"hydrogen": least[H2] < 1, "natural gas": most[H2] > 0}
    for kind, rows in present(view, KINDS):
        for port, gas, mend in kind.pure_inputs:
            wrong = (rows.bus(port) >= 0) & mixed[gas][rows.bus(port)]
            message = f"{port} must hold pure {gas}, but a blend reaches it. {mend}"
            yield from rows.complain(wrong, message)


def refuse_untrackable(nodes: Nodes) -> None:
    """Raise one ValueError for everything whose gas cannot be followed."""
    refuse(list(_unknown_gas(nodes)))
    refuse(list(_impure_inputs(nodes)))
