"""The operating modes of compressors, regulators, valves and fixed-loss resistors.

In every mode the flow has a range, and the outlet pressure lies between two lines in the inlet
pressure. So one description serves the model and the check.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_hcng.kinds import companions
from pypsa_hcng.network.view import GasNetworkView, Rows

FORWARD, OPEN, BACKWARD, CLOSED = range(4)
#: The limits of a mode, each `coefficients · (flow, p0, p1, fuel, 1) <= 0`.
FLOW_LOW, FLOW_HIGH, OUTLET_LOW, OUTLET_HIGH, FUEL_LOW, FUEL_HIGH = range(6)
FLOW, P0, P1, FUEL, CONSTANT = range(5)
KINDS = ("Compressor", "Regulator", "Valve", "Resistor")


@dataclass
class Modes:
    """The modes of the rows of one kind. A limit that does not apply has zero coefficients."""

    rows: Rows
    allowed: np.ndarray  # (step, row, mode)
    limits: np.ndarray  # (step, row, mode, limit, coefficient)
    usual: np.ndarray  # (step, row): the mode to try first

    def between(self, mode: int, slopes: tuple, offsets: tuple = (0.0, 0.0)) -> None:
        """Keep p1 between `slope * p0 + offset` for a lower and an upper pair."""
        for limit, sign, slope, offset in zip(
            (OUTLET_LOW, OUTLET_HIGH), (1.0, -1.0), slopes, offsets, strict=True
        ):
            applies = np.isfinite(slope) & np.isfinite(offset)
            for position, value in ((P0, slope), (P1, -1.0), (CONSTANT, offset)):
                self.limits[:, :, mode, limit, position] = np.where(applies, sign * value, 0.0)


def drive_names(compressors: Rows) -> pd.Index:
    """The name that each compressor's drive has, if it has one."""
    return compressors.names + companions.DRIVE.suffix


def drive_efficiency(compressors: Rows) -> np.ndarray:
    """Adiabatic work per unit of each drive's input."""
    usual = np.where(compressors.text("drive") == "gas", 0.3, 0.8)
    return np.where(np.isnan(compressors["efficiency"]), usual, compressors["efficiency"])


def _compressor(modes: Modes) -> None:
    rows = modes.rows
    free = np.isnan(rows["ratio_set"])
    low, high = (np.where(free, rows[end], rows["ratio_set"]) for end in ("ratio_min", "ratio_max"))
    modes.between(FORWARD, (low, high))
    modes.between(BACKWARD, (1 / high, 1 / low))
    modes.allowed[..., FORWARD] = True
    modes.allowed[..., OPEN] = (rows["bypass"] > 0) & free
    modes.allowed[..., BACKWARD] = rows["reversible"] > 0
    modes.allowed[..., CLOSED] = (rows["switchable"] > 0) & free
    burns = companions.has_drive(rows.static)[: len(rows)] & (rows["fuel_share"] > 0)
    for limit, sign in ((FUEL_LOW, -1.0), (FUEL_HIGH, 1.0)):
        modes.limits[:, :, :, limit, FUEL] = (sign * burns)[..., None]
        modes.limits[:, :, FORWARD, limit, FLOW] = -sign * burns * rows["fuel_share"]
        modes.limits[:, :, BACKWARD, limit, FLOW] = sign * burns * rows["fuel_share"]


def _regulator(modes: Modes) -> None:
    rows = modes.rows
    modes.between(FORWARD, (1.0, 1.0), (-rows["drop_max"], -rows["drop_min"]))
    modes.allowed[..., FORWARD] = True
    modes.allowed[..., OPEN] = rows["bypass"] > 0
    modes.allowed[..., CLOSED] = rows["switchable"] > 0


def _valve(modes: Modes) -> None:
    is_open, switchable = modes.rows["open"] > 0, modes.rows["switchable"] > 0
    modes.allowed[..., OPEN] = is_open | switchable
    modes.allowed[..., CLOSED] = ~is_open | switchable
    modes.usual[:] = np.where(is_open, OPEN, CLOSED)


def _resistor(modes: Modes) -> None:
    loss = modes.rows["pressure_loss"]
    modes.between(FORWARD, (1.0, 1.0), (-loss, -loss))
    modes.between(BACKWARD, (1.0, 1.0), (loss, loss))
    modes.between(CLOSED, (1.0, 1.0), (-loss, loss))
    modes.allowed[..., [FORWARD, BACKWARD, CLOSED]] = (loss > 0)[..., None]
    modes.allowed[..., OPEN] = loss == 0
    modes.usual[loss == 0] = OPEN


def modes_of(view: GasNetworkView, kind: str) -> Modes:
    """The modes of one kind. A row that is out of service, or has a drag factor, has none."""
    rows = view.kind(kind)
    shape = (view.steps.size, len(rows))
    modes = Modes(
        rows, np.zeros((*shape, 4), bool), np.zeros((*shape, 4, 6, 5)), np.full(shape, FORWARD)
    )
    modes.limits[:, :, [FORWARD, CLOSED], FLOW_LOW, FLOW] = -1.0
    modes.limits[:, :, [BACKWARD, CLOSED], FLOW_HIGH, FLOW] = 1.0
    modes.between(OPEN, (1.0, 1.0))
    dict(zip(KINDS, (_compressor, _regulator, _valve, _resistor), strict=True))[kind](modes)
    modes.allowed &= rows.active[..., None]
    return modes
