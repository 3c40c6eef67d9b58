"""The one account of fossil CO₂, from which its price, its limits and the indicator all come.

CO₂ counts where fuel enters the model, by the `co2_emissions` of carriers, as in PyPSA.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_hcng.emissions import plants, ports
from pypsa_hcng.network import tables
from pypsa_hcng.network.view import GasNetworkView, Rows

#: PyPSA's variable for the fuel of a Generator with a piecewise efficiency.
FUEL_CURVE = "p_primary_piecewise"


class Entry(NamedTuple):
    """Each (step, row) emits `rate` times its `variable` in the step `when`, in t per hour.

    Without a variable it emits `rate`. The hours are those of `Steps.generation_hours`.
    """

    rows: Rows
    variable: str
    rate: np.ndarray
    when: np.ndarray | None = None

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """(step, row) labels or results of the variable, each in the step that it counts in."""
        return values if self.when is None else np.take_along_axis(values, self.when, axis=0)

    def emitted(self) -> np.ndarray:
        """The (step, row) emissions of the network's results, in t per hour."""
        rows = self.rows
        if self.variable == FUEL_CURVE:
            amount = rows.along_curve("efficiency", rows.result("p"), -1)
        elif self.variable:
            amount = self.arranged(rows.result("p0" if rows.component == "Link" else self.variable))
        else:
            amount = np.ones(self.rate.shape)
        return np.where(self.rate == 0, 0.0, self.rate * amount)


def _per_fuel(rows: Rows) -> np.ndarray:
    """Tonnes per MWh: the carrier's factor, for the part that is fossil and not hydrogen."""
    view = rows.view
    blended = pd.Index(rows.text("bus"), dtype=object).isin(ports.blend_buses(view.n))
    shares = ports.delivered(rows, view.gas.h2_fraction * blended)
    is_gas = (rows.bus("bus") >= 0) | shares[1:].any(axis=0)
    fossil = np.where(is_gas, view.blends.fossil_share(shares), 1.0)
    return plants.carrier_value(view, rows, "co2_emissions") * fossil * rows.active


def _generators(rows: Rows) -> Iterator[Entry]:
    rate, curved = _per_fuel(rows), rows.curved("efficiency")[: len(rows)]
    yield Entry(rows, "p", rate * ~curved / np.where(rate == 0, 1.0, rows["efficiency"]))
    yield Entry(rows, FUEL_CURVE, rate * curved)


def _stocks(rows: Rows) -> Iterator[Entry]:
    """A storage that is not cyclic emits the fall of its level, losses included."""
    names, (when, first, cycles) = tables.STORAGE[rows.component], rows.stretches()
    rate = _per_fuel(rows) * ~cycles / rows.view.steps.generation_hours
    yield Entry(rows, names.level, -rate)
    yield Entry(rows, names.level, rate * ~first, when)
    yield Entry(rows, "", rate * first * rows[names.initial])


def entries(view: GasNetworkView) -> list[Entry]:
    """Everything that emits."""
    found = [Entry(rows, "p", rate * rows.active) for rows, rate in plants.uncounted(view)]
    if np.nan_to_num(view.rows("Carrier")["co2_emissions"]).any():
        found += _generators(view.rows("Generator"))
        found += [each for component in tables.STORAGE for each in _stocks(view.rows(component))]
    return [each for each in found if each.rate.any()]


def price(entry: Entry) -> np.ndarray:
    """What a tonne per hour of an entry adds to the objective, by (step, row)."""
    if "co2_price" not in entry.rows.attributes:
        return np.zeros(entry.rate.shape)
    return entry.rows["co2_price"] * entry.rows.view.steps.weight
