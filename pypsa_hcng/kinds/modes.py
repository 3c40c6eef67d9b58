"""The operating modes of a control, such as a compressor or a valve.

In every mode the flow has a range, and the outlet pressure lies between two lines in the inlet
pressure. A dispatch chooses within these limits, a simulation runs on the one at which the control
does least, and the check measures against them.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_hcng.kinds.law import State
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import tolerances

FORWARD, OPEN, BACKWARD, CLOSED = range(4)
#: The limits of a mode, each `coefficients · (flow, p0, p1, fuel, 1) <= 0`.
FLOW_LOW, FLOW_HIGH, OUTLET_LOW, OUTLET_HIGH, FUEL_LOW, FUEL_HIGH = range(6)
FLOW, P0, P1, FUEL, CONSTANT = range(5)


class Band(NamedTuple):
    """The outlet pressure is `ratio · p0 − drop`, where each has a least and a greatest value."""

    ratio: tuple[Array, Array] = (1.0, 1.0)
    drop: tuple[Array, Array] = (0.0, 0.0)


@dataclass
class Modes:
    """The modes of the rows of one kind. Arrays broadcast to (step, row)."""

    rows: Rows
    #: 1 if it raises the pressure at will, -1 if it lowers it at will, and 0 if it is passive.
    sense: int = 0
    #: Whether it may follow a set point of the outlet pressure or the flow.
    adjustable: Array = False
    #: Its own set point of the outlet pressure.
    outlet: Array = np.nan
    #: The mode to try first.
    usual: Array = FORWARD
    #: What a simulation does with a reverse flow that no mode allows.
    last_resort: Array = CLOSED
    #: Gas burnt at the inlet per unit of flow.
    fuel_share: Array = 0.0
    #: Whether a companion row takes the fuel, whether that is gas, and the most it takes.
    has_drive: Array = False
    burns_gas: Array = False
    fuel_max: Array = np.inf
    bands: dict[int, Band] = field(default_factory=lambda: {OPEN: Band()})

    def __post_init__(self) -> None:
        #: (step, row, mode). A row that is out of service, or obeys a law instead, has none.
        self.allowed = np.zeros((*self.rows.active.shape, 4), bool)

    def allow(self, mode: int, where: Array = True, band: Band | None = None) -> None:
        """Allow a mode. Without a band, open means equal pressures, and closed no tie at all."""
        self.allowed[..., mode] = self.rows.in_service & where
        if band is not None:
            self.bands[mode] = band

    @property
    def draw(self) -> Array:
        """The Link's `p0` per unit of flow: it includes any fuel that no drive takes."""
        return 1 + np.where(self.has_drive, 0.0, self.fuel_share)

    @cached_property
    def limits(self) -> np.ndarray:
        """(step, row, mode, limit, coefficient). A limit that does not apply has zeros."""
        limits = np.zeros((*self.allowed.shape, 6, 5))
        limits[:, :, [FORWARD, CLOSED], FLOW_LOW, FLOW] = -1.0
        limits[:, :, [BACKWARD, CLOSED], FLOW_HIGH, FLOW] = 1.0
        for mode, band in self.bands.items():
            sides = (OUTLET_LOW, OUTLET_HIGH), (1.0, -1.0), band.ratio, band.drop[::-1]
            for limit, sign, ratio, drop in zip(*sides, strict=True):
                applies = np.isfinite(ratio) & np.isfinite(drop)
                for position, value in ((P0, ratio), (P1, -1.0), (CONSTANT, -drop)):
                    limits[:, :, mode, limit, position] = np.where(applies, sign * value, 0.0)
        share = np.where(self.has_drive, self.fuel_share, 0.0)
        for limit, sign in ((FUEL_LOW, -1.0), (FUEL_HIGH, 1.0)):
            limits[:, :, :, limit, FUEL] = (sign * (share > 0))[..., None]
            limits[:, :, FORWARD, limit, FLOW] = -sign * share
            limits[:, :, BACKWARD, limit, FLOW] = sign * share
        return limits

    def misses(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By how much a state misses each mode: in bar, in MW, and in tolerances if allowed."""
        point = np.stack([state.flow, state.p0, state.p1, state.fuel, np.ones_like(state.p0)], -1)
        excess = np.maximum(np.einsum("srmlc,src->srml", self.limits, point), 0)
        in_bar = np.isin(np.arange(6), [OUTLET_LOW, OUTLET_HIGH])
        bar, mw = excess[..., in_bar].max(axis=3), excess[..., ~in_bar].max(axis=3)
        allowed = tolerances.pressure(state.p0, state.p1)[..., None]
        worst = np.maximum(bar / allowed, mw / tolerances.balance(state.demand))
        return bar, mw, np.where(self.allowed, worst, np.inf)
