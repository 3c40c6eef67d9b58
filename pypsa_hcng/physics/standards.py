"""Gas standards, and quality at their reference conditions as ISO 6976 defines it.

Our own figures are for ideal gas, burnt at 25 °C and metered at 0 °C. A standard's are for real gas
at its own two temperatures. docs/gas-quality.md says how far the limits can be trusted.

The heating value follows the combustion temperature by Kirchhoff's law. The volume follows the
metering temperature and Z = 1 − (Σ x·s)², with each gas's summation factor s from GERG-2008.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.constants import NORMAL_PRESSURE, NORMAL_TEMPERATURE, SPECIES
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.physics.quality import LIMITS, Quality


class Standard(NamedTuple):
    """Limits in MJ/m³ or by volume, at a combustion and a metering temperature in °C."""

    limits: Mapping[str, float]
    combustion: float = 25.0
    metering: float = 0.0


_KWH = 3.6
_DENSITY = {"relative_density_min": 0.555, "relative_density_max": 0.7}
STANDARDS = {
    "EASEE-gas": Standard({"wobbe_min": 13.6 * _KWH, "wobbe_max": 15.81 * _KWH, **_DENSITY}),
    "EN 16726": Standard({**_DENSITY, "co2_max": 0.025}, 15.0, 15.0),
    "GS(M)R": Standard(
        {"wobbe_min": 46.5, "wobbe_max": 51.41, "relative_density_max": 0.7, "h2_max": 0.001},
        15.0,
        15.0,
    ),
    "DVGW G 260": Standard(
        {"wobbe_min": 12.8 * _KWH, "wobbe_max": 15.7 * _KWH}
        | {"relative_density_min": 0.55, "relative_density_max": 0.75}
    ),
}

#: From ISO 6976:2016: Z of air at three temperatures in °C, and hydrogen's summation factor.
_AIR_Z, _H2_SUMMATION = ((0, 15, 20), (0.999419, 0.999595, 0.999645)), -0.01
#: Liquid water's heat capacity in J/(mol K), and its heat of evaporation in kJ/mol.
_WATER_HEAT_CAPACITY, _EVAPORATION = 75.4, 44.0
#: Mixtures of two gases are sampled at so many points.
_SAMPLES = 401


def _heat_ratio(gas: Gas, celsius: float) -> float:
    """The higher heating value at a combustion temperature over that at 25 °C (Kirchhoff's law)."""
    change = heat = 0.0
    for name, x in gas.composition.items():
        if (fuel := SPECIES[name]).hhv:
            water = (fuel.hhv - fuel.lhv) / _EVAPORATION
            oxygen = 0.5 if name == "carbon_monoxide" else fuel.carbon + water / 2
            after = fuel.carbon * SPECIES["carbon_dioxide"].heat_capacity
            after += water * _WATER_HEAT_CAPACITY
            change += x * (after - fuel.heat_capacity - oxygen * SPECIES["oxygen"].heat_capacity)
            heat += x * fuel.hhv * 1000
    return 1 + (25 - celsius) * change / heat if heat else 1.0


def _summation_factor(gas: Gas, celsius: float) -> float:
    """√(1 − Z) at atmospheric pressure, with Z from GERG-2008."""
    z = replace(gas, temperature=NORMAL_TEMPERATURE + celsius).z_gerg(NORMAL_PRESSURE)
    return float(np.sqrt(1 - z)) if z < 1 else _H2_SUMMATION


def at_reference(blends: Blends, fractions: Array, standard: Standard) -> Quality:
    """A mixture's `hhv`, `relative_density` and `wobbe` as a standard states them."""
    parts, ideal = blends.parts(fractions), blends.quality(fractions)
    z = 1 - sum(x * _summation_factor(gas, standard.metering) for x, gas in parts) ** 2
    hhv = sum(x * gas.hhv * _heat_ratio(gas, standard.combustion) for x, gas in parts)
    hhv = hhv * NORMAL_TEMPERATURE / (NORMAL_TEMPERATURE + standard.metering) / z
    density = ideal.relative_density * np.interp(standard.metering, *_AIR_Z) / z
    return ideal._replace(hhv=hhv, relative_density=density, wobbe=hhv / np.sqrt(density))


def converted(blends: Blends, standard: Standard) -> dict[str, float]:
    """A standard's limits in our own terms.

    The factor depends slightly on the gas. So a limit is converted at the mixtures of two of the
    network's gases that just meet it, and the strictest result counts. If there is no such mixture,
    it is converted at the nearest one.
    """
    pure, weight = np.eye(len(blends) + 1)[:, 1:, None], np.linspace(0, 1, _SAMPLES)
    lines = [a + weight * (b - a) for a, b in combinations(pure, 2)]
    fractions = np.stack(lines, axis=1)
    ours, theirs, limits = blends.quality(fractions), at_reference(blends, fractions, standard), {}
    for name, level in standard.limits.items():
        (measure, sign), excess = LIMITS[name], theirs.excess(name, level)
        own = getattr(ours, measure) + 0 * excess
        crosses = (excess[:, :-1] > 0) != (excess[:, 1:] > 0)
        if crosses.any():
            before, after = excess[:, :-1][crosses], excess[:, 1:][crosses]
            found = own[:, :-1][crosses] + np.diff(own)[crosses] * before / (before - after)
            limits[name] = float(sign * np.min(sign * found))
        else:
            nearest = np.abs(excess).argmin()
            real = getattr(theirs, measure).flat[nearest]
            limits[name] = float(level * own.flat[nearest] / real) if real else level
    return limits
