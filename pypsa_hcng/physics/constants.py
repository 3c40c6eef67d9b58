"""Physical constants, and the bulk properties of the 21 species of GERG-2008."""

from collections.abc import Mapping
from difflib import get_close_matches
from math import isfinite
from numbers import Real
from typing import NamedTuple

GAS_CONSTANT = 8.314462618  # J/(mol K)
GRAVITY = 9.80665  # m/s²
PA_PER_BAR = 1e5
NORMAL_PRESSURE = 1.01325  # bar
NORMAL_TEMPERATURE = 273.15  # K
#: Moles of ideal gas in a normal cubic metre.
MOLES_PER_NORMAL_M3 = NORMAL_PRESSURE * PA_PER_BAR / (GAS_CONSTANT * NORMAL_TEMPERATURE)
AIR_MOLAR_MASS = 28.9655  # g/mol


class Species(NamedTuple):
    """Ideal-gas properties of a species or a mixture. Heating values are at 25 °C."""

    molar_mass: float  # g/mol
    lhv: float  # kJ/mol
    hhv: float  # kJ/mol
    carbon: float  # mol of CO₂ in the flue gas per mol
    heat_capacity: float  # J/(mol K) at 15 °C
    viscosity: float  # µPa s at 15 °C


SPECIES = {
    "methane": Species(16.0425, 802.6, 890.6, 1, 35.3, 10.8),
    "ethane": Species(30.069, 1428.6, 1560.7, 2, 51.3, 9.0),
    "propane": Species(44.0956, 2043.1, 2219.2, 3, 71.5, 7.9),
    "n_butane": Species(58.1222, 2657.3, 2877.4, 4, 96.0, 7.2),
    "isobutane": Species(58.1222, 2648.1, 2868.2, 4, 94.1, 7.3),
    "n_pentane": Species(72.1488, 3271.7, 3535.8, 5, 117.0, 6.6),
    "isopentane": Species(72.1488, 3264.7, 3528.8, 5, 115.6, 6.7),
    "hexane": Species(86.1754, 3886.8, 4195.0, 6, 139.0, 6.1),
    "heptane": Species(100.2019, 4501.3, 4853.4, 7, 161.0, 5.6),
    "octane": Species(114.2285, 5115.7, 5511.8, 8, 183.0, 5.2),
    "nonane": Species(128.2551, 5731.0, 6171.2, 9, 205.0, 4.8),
    "decane": Species(142.2817, 6345.6, 6829.8, 10, 227.0, 4.5),
    "hydrogen": Species(2.01588, 241.8, 285.8, 0, 28.8, 8.7),
    "nitrogen": Species(28.0134, 0, 0, 0, 29.1, 17.3),
    "carbon_dioxide": Species(44.0095, 0, 0, 1, 36.7, 14.5),
    "carbon_monoxide": Species(28.0101, 283.0, 283.0, 1, 29.1, 17.2),
    "hydrogen_sulfide": Species(34.0809, 518.0, 562.0, 0, 34.0, 12.0),
    "oxygen": Species(31.9988, 0, 0, 0, 29.3, 20.0),
    "water": Species(18.0153, 0, 0, 0, 33.6, 9.5),
    "helium": Species(4.0026, 0, 0, 0, 20.8, 19.4),
    "argon": Species(39.948, 0, 0, 0, 20.8, 21.9),
}

_FORMULAS = (
    "ch4 c2h6 c3h8 n_c4h10 iso_c4h10 n_c5h12 iso_c5h12 c6h14 c7h16 c8h18 c9h20 c10h22 "
    "h2 n2 co2 co h2s o2 h2o he ar"
)
_BY_FORMULA = dict(zip(_FORMULAS.split(), SPECIES, strict=True))
_SUM_TOLERANCE = 1e-3


def normalise(composition: Mapping[str, float], title: str = "natural_gas") -> dict[str, float]:
    """Return mole fractions under GERG-2008's names, scaled to sum to exactly 1."""
    if not hasattr(composition, "items"):
        raise ValueError(
            f"{title} is {composition!r}: give mole fractions, such as {{'methane': 1.0}}."
        )
    clean: dict[str, float] = {}
    faults = []
    for given, share in composition.items():
        name = str(given).strip().lower().replace(" ", "_").replace("-", "_")
        name = _BY_FORMULA.get(name, name)
        if name not in SPECIES:
            near = get_close_matches(name, SPECIES, 1)
            mend = f"did you mean {near[0]!r}?" if near else f"use one of {', '.join(SPECIES)}."
            faults.append(f"{title} has the unknown species {given!r}: {mend}")
        elif not isinstance(share, Real) or not isfinite(share) or share < 0:
            faults.append(f"{title} has {given} = {share!r}: give a mole fraction from 0 to 1.")
        elif share > 0:
            clean[name] = clean.get(name, 0.0) + float(share)
    total = sum(clean.values())
    if not faults and abs(total - 1) > _SUM_TOLERANCE:
        mend = "divide per cents by 100" if abs(total - 100) < 1 else "make them sum to 1"
        faults.append(f"{title} composition: the mole fractions sum to {total:g}: {mend}.")
    if faults:
        raise ValueError("\n".join(faults))
    if abs(total - 1) < 1e-12:
        return clean
    return {name: share / total for name, share in clean.items()}


def mix(parts: list[tuple[float, Species]]) -> Species:
    """Mix species by mole fraction, (6); viscosity by the rule of Herning and Zipperer."""
    molar = [sum(x * s[i] for x, s in parts) for i in range(5)]
    weights = [x * s.molar_mass**0.5 for x, s in parts]
    viscosity = sum(w * s.viscosity for w, (_, s) in zip(weights, parts, strict=True))
    return Species._make([*molar, viscosity / sum(weights)])
