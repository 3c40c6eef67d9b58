"""The columns of the relaxation, and the bounds that are known to hold for them."""

from dataclasses import dataclass

import numpy as np

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.solve.bound.envelopes import Range

#: New bounds keep this many units clear of what was proved, so that no range closes by rounding.
_CLEARANCE = 1e-6
#: In place of a step: the rows of this column are too many to solve again for each bound.
PRICED = -2


class EmptyBox(Exception):
    """No dispatch lies within the bounds."""


@dataclass
class Box:
    low: np.ndarray
    high: np.ndarray
    #: The size of a typical change of each column.
    unit: np.ndarray
    #: The step that each column belongs to, or -1.
    step: np.ndarray

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, columns: np.ndarray) -> Range:
        return Range(self.low[columns], self.high[columns])

    def add(self, unit: np.ndarray, step: Array = PRICED) -> np.ndarray:
        """Add unbounded columns, and return their positions."""
        endless = np.full(len(unit), np.inf)
        self.low, self.high = np.r_[self.low, -endless], np.r_[self.high, endless]
        self.unit = np.r_[self.unit, unit]
        self.step = np.r_[self.step, np.broadcast_to(step, len(unit))]
        return np.arange(len(self) - len(unit), len(self))

    def narrow(self, columns: np.ndarray, low: Array, high: Array) -> None:
        """Take the new bounds that are tighter than the old."""
        clearance = _CLEARANCE * self.unit[columns]
        np.fmax.at(self.low, columns, low - clearance)
        np.fmin.at(self.high, columns, high + clearance)
        if (self.low[columns] > self.high[columns]).any():
            raise EmptyBox

    def widths(self) -> np.ndarray:
        """The width of each range in units, with a large number for an endless one."""
        return np.minimum((self.high - self.low) / self.unit, 1e9)
