"""Gas quality as a function of hydrogen's volume fraction, and the fractions that limits allow."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.constants import AIR_MOLAR_MASS, MOLES_PER_NORMAL_M3, SPECIES
from pypsa_hcng.physics.gas import Gas

#: The limits of a gas bus are these names with `_min` and `_max`.
MEASURES = ("h2", "wobbe", "relative_density")
LIMITS = tuple(f"{measure}_{end}" for measure in MEASURES for end in ("min", "max"))


class Quality(NamedTuple):
    """A blend's properties, in the units of `Gas`."""

    h2: Array
    wobbe: Array
    relative_density: Array
    lhv: Array
    hhv: Array
    co2_intensity: Array


def quality(gas: Gas, fraction: Array) -> Quality:
    """The quality of the natural gas with this much hydrogen by volume."""
    blend = gas._at(fraction)
    lhv, hhv = (value * MOLES_PER_NORMAL_M3 / 1000 for value in (blend.lhv, blend.hhv))
    density = blend.molar_mass / AIR_MOLAR_MASS
    co2 = 3.6 * blend.carbon * SPECIES["carbon_dioxide"].molar_mass / blend.lhv
    return Quality(fraction, hhv / np.sqrt(density), density, lhv, hhv, co2)


def _wobbe_below(gas: Gas, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fractions between which the Wobbe index is below `index`; NaN if it never is.

    Heating value and density are lines in the fraction, so these are the roots of a parabola.
    """
    plain, pure = quality(gas, 0.0), quality(gas, 1.0)
    rise, lightening = pure.hhv - plain.hhv, pure.relative_density - plain.relative_density
    a, c = rise**2, plain.hhv**2 - index**2 * plain.relative_density
    b = 2 * plain.hhv * rise - index**2 * lightening
    with np.errstate(all="ignore"):
        q = -(b + np.copysign(np.sqrt(b**2 - 4 * a * c), b)) / 2
        return np.minimum(q / a, c / q), np.maximum(q / a, c / q)


def allowed_fractions(
    gas: Gas, limits: Mapping[str, np.ndarray], least: Array = 0.0
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The lowest and highest fraction that each of `LIMITS` allows; infinite where it is silent.

    The Wobbe index has a minimum, near 85 % hydrogen in methane, so `wobbe_min` may allow a lean
    and a rich range. This gives the lean one, unless the other limits or `least`, the lowest
    fraction that can occur, rule it out.
    """
    plain, pure = (quality(gas, fraction).relative_density for fraction in (0.0, 1.0))
    none = np.full(np.shape(limits["h2_min"]), np.nan)
    start, end = _wobbe_below(gas, limits["wobbe_max"])
    never = np.isnan(start) & ~np.isnan(limits["wobbe_max"])
    ranges = {
        "h2_min": (limits["h2_min"], none),
        "h2_max": (none, limits["h2_max"]),
        "relative_density_min": (none, (plain - limits["relative_density_min"]) / (plain - pure)),
        "relative_density_max": ((plain - limits["relative_density_max"]) / (plain - pure), none),
        "wobbe_max": (start, np.where(never, -1.0, end)),
    }
    floor = np.fmax(np.fmax.reduce([low for low, _ in ranges.values()]), least)
    start, end = _wobbe_below(gas, limits["wobbe_min"])
    rich = start < floor - 1e-9
    ranges["wobbe_min"] = np.where(rich, end, np.nan), np.where(rich, np.nan, start)
    return {
        name: (np.where(low > 0, low, -np.inf), np.where(high < 1, high, np.inf))
        for name, (low, high) in ranges.items()
    }
