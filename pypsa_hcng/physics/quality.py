"""The quality of a mixture, and the fractions of hydrogen in natural gas that limits allow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.constants import AIR_MOLAR_MASS, MOLES_PER_NORMAL_M3, SPECIES
from pypsa_hcng.physics.gas import Gas


class Measure(NamedTuple):
    """A property that has limits. The check lets it pass them by `tolerance`."""

    title: str
    unit: str
    tolerance: float


MEASURES = {
    "h2": Measure("hydrogen", "by volume", 1e-5),
    "wobbe": Measure("Wobbe", "MJ/m³", 2e-4),
    "relative_density": Measure("relative density", "", 1e-5),
    "hhv": Measure("heating value", "MJ/m³", 2e-4),
    "co2": Measure("CO₂ content", "by volume", 1e-6),
}
#: Each limit of a gas bus, with its measure, and 1 for a ceiling or -1 for a floor.
LIMITS = {
    f"{measure}_{end}": (measure, sign)
    for measure in MEASURES
    for end, sign in (("min", -1), ("max", 1))
    if (measure, end) != ("co2", "min")
}


class Quality(NamedTuple):
    """A mixture's properties, in the units of `Gas`. `co2_intensity` counts fossil CO₂ alone."""

    h2: Array
    wobbe: Array
    relative_density: Array
    lhv: Array
    hhv: Array
    co2: Array
    co2_intensity: Array

    def excess(self, limit: str, level: Array) -> Array:
        """By how much the mixture passes a limit. It is negative if the limit is kept."""
        measure, sign = LIMITS[limit]
        return sign * (getattr(self, measure) - level)


def quality_of(parts: Sequence[tuple[Array, Gas]], h2_fraction: Array) -> Quality:
    """The quality of a mixture of gases, each with its fraction by volume."""
    mass, lhv, hhv = (sum(x * gas._blend[field] for x, gas in parts) for field in range(3))
    carbon = sum(x * gas._blend.carbon * gas.fossil for x, gas in parts)
    co2 = sum(x * gas.composition.get("carbon_dioxide", 0.0) for x, gas in parts)
    intensity = 3.6 * carbon * SPECIES["carbon_dioxide"].molar_mass / lhv
    lhv, hhv = (value * MOLES_PER_NORMAL_M3 / 1000 for value in (lhv, hhv))
    density = mass / AIR_MOLAR_MASS
    return Quality(h2_fraction, hhv / np.sqrt(density), density, lhv, hhv, co2, intensity)


def quality(gas: Gas, fraction: Array) -> Quality:
    """The quality of the natural gas with this much hydrogen by volume."""
    parts = (1 - fraction, gas._named("natural gas")), (fraction, gas._named("hydrogen"))
    return quality_of(parts, fraction)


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
    none = np.full(np.shape(limits["h2_min"]), np.nan)
    start, end = _wobbe_below(gas, limits["wobbe_max"])
    never = np.isnan(start) & ~np.isnan(limits["wobbe_max"])
    ranges, plain, pure = {}, quality(gas, 0.0), quality(gas, 1.0)
    for name in (name for name in LIMITS if not name.startswith("wobbe")):
        # These measures are lines in the fraction.
        first = plain.excess(name, limits[name])
        slope = pure.excess(name, 0.0) - plain.excess(name, 0.0)
        root = -first / slope if slope else np.where(first > 0, -1.0, np.nan)
        ranges[name] = (root, none) if slope < 0 else (none, root)
    ranges["wobbe_max"] = start, np.where(never, -1.0, end)
    floor = np.fmax(np.fmax.reduce([low for low, _ in ranges.values()]), least)
    start, end = _wobbe_below(gas, limits["wobbe_min"])
    rich = start < floor - 1e-9
    ranges["wobbe_min"] = np.where(rich, end, np.nan), np.where(rich, np.nan, start)
    return {
        name: (np.where(low > 0, low, -np.inf), np.where(high < 1, high, np.inf))
        for name, (low, high) in ranges.items()
    }
