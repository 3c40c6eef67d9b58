"""Resistors: a drop that grows with the flow, or a fixed one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_hcng.kinds.base import Control, Fault
from pypsa_hcng.kinds.law import Law, LawTerm
from pypsa_hcng.kinds.modes import BACKWARD, CLOSED, FORWARD, OPEN, Band, Modes
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array, magnitude
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.constants import PA_PER_BAR
from pypsa_hcng.physics.gas import Fluid


class _Orifice(NamedTuple):
    drag_factor: Array
    diameter: Array


def _excess_drop(fluid: Fluid, orifice: _Orifice, p0: Array, p1: Array, flow: Array) -> Array:
    mass, inlet = flow / fluid.lhv, laws.density(np.where(np.real(flow) < 0, p1, p0), fluid)
    drop = (
        8 * orifice.drag_factor * mass * magnitude(mass) / (np.pi**2 * orifice.diameter**4 * inlet)
    )
    return p0 - p1 - drop / PA_PER_BAR


#: The pressure falls by ζ ρ v² / 2, taken at the inlet.
DRAG = Law(
    "resistor law",
    (LawTerm(_excess_drop, ("p0", "p1", "flow"), flat_at_zero=True),),
    lambda rows: _Orifice(rows["drag_factor"], rows["diameter"]),
    applies=lambda rows: ~np.isnan(rows["drag_factor"]),
    remedy="Replace it with a pipe",
)


class Resistor(Control):
    two_way, can_part = True, False
    laws = (DRAG,)
    remedy = DRAG.remedy

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        drag, fixed = (~np.isnan(rows.column(name)) for name in ("drag_factor", "pressure_loss"))
        yield drag == fixed, "give either drag_factor with diameter, or pressure_loss."
        yield drag & np.isnan(rows.column("diameter")), "drag_factor needs a diameter in m."

    def modes(self, rows: Rows) -> Modes:
        """A fixed loss acts along the flow. Without flow, the drop may be anything up to it."""
        loss = rows["pressure_loss"]
        modes = Modes(rows, usual=np.where(loss == 0, OPEN, FORWARD))
        modes.allow(FORWARD, loss > 0, Band(drop=(loss, loss)))
        modes.allow(BACKWARD, loss > 0, Band(drop=(-loss, -loss)))
        modes.allow(CLOSED, loss > 0, Band(drop=(-loss, loss)))
        modes.allow(OPEN, loss == 0)
        return modes
