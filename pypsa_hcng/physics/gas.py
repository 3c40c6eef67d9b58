"""A blend of natural gas and hydrogen, and its compressibility line."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pyaga8

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.constants import (
    AIR_MOLAR_MASS,
    GAS_CONSTANT,
    MOLES_PER_NORMAL_M3,
    NORMAL_TEMPERATURE,
    SPECIES,
    Species,
    mix,
)

HYDROGEN = SPECIES["hydrogen"]
#: The names of the two gases that every network has.
BUILT_IN = ("natural gas", "hydrogen")
_FIT_POINTS = 50
_MJ_PER_M3 = MOLES_PER_NORMAL_M3 / 1000  # of a gas with 1 kJ/mol


class Fluid(NamedTuple):
    """What the flow laws need of a gas. Each field is a number, or an array for local blends."""

    molar_mass: Array  # kg/mol
    lhv: Array  # MJ/kg
    alpha: Array  # per bar, in Z = alpha p + beta
    beta: Array
    viscosity: Array  # Pa s
    kappa: Array  # isentropic exponent
    temperature: float  # K


@lru_cache(maxsize=512)
def _gerg(
    composition: tuple[tuple[str, float], ...], temperature: float, pressures: tuple[float, ...]
) -> tuple[float, ...]:
    species = pyaga8.Composition()
    for name, share in composition:
        setattr(species, name, share)
    state = pyaga8.Gerg2008()
    state.set_composition(species)
    state.temperature = temperature
    z = []
    for pressure in pressures:
        state.pressure = pressure * 100  # kPa
        try:
            state.calc_density(0)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"GERG-2008 finds no gas phase at {pressure:g} bar and {temperature:g} K: check "
                "natural_gas and temperature, or give compressibility in set_gas."
            ) from error
        state.calc_properties()
        z.append(state.z)
    return tuple(z)


@dataclass(frozen=True)
class Gas:
    """Natural gas blended with hydrogen, as `n.hcng.gas` gives it.

    Volumes are normal m³ of ideal gas (0 °C, 1.01325 bar), pressures bar absolute.
    """

    h2_fraction: float = 0.0
    natural_gas: Mapping[str, float] = field(default_factory=lambda: {"methane": 1.0})
    temperature: float = 288.15
    compressibility: float | tuple[float, float] | None = None
    friction_model: str = "nikuradse"
    properties: Mapping[str, float] = field(default_factory=dict)
    pressure_range: tuple[float, float] = (1.0, 100.0)
    #: Whether the CO₂ from burning it is fossil.
    fossil: bool = True
    #: The network's further gases by name: the `natural_gas`, `properties` and `fossil` of each.
    gases: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)

    def _named(self, name: str) -> "Gas":
        """One of the network's gases on its own, at the same temperature and pressures."""
        own = self.gases.get(name, {})
        return replace(self, h2_fraction=float(name == "hydrogen"), gases={}, **own)

    @property
    def composition(self) -> dict[str, float]:
        """Mole fractions by GERG-2008 species, with the blended hydrogen."""
        shares = {name: x * (1 - self.h2_fraction) for name, x in self.natural_gas.items()}
        shares["hydrogen"] = shares.get("hydrogen", 0.0) + self.h2_fraction
        return {name: x for name, x in shares.items() if x > 0}

    @cached_property
    def _base(self) -> Species:
        """The natural gas, with any measured properties in place of the computed ones."""
        base = mix([(share, SPECIES[name]) for name, share in self.natural_gas.items()])
        given, ratio = self.properties, base.hhv / base.lhv if base.lhv else 1.0
        lhv = given.get("lhv", given.get("hhv", base.hhv * _MJ_PER_M3) / ratio)
        base = base._replace(molar_mass=given.get("molar_mass", base.molar_mass))
        if "lhv" in given or "hhv" in given:
            hhv = given.get("hhv", lhv * ratio)
            base = base._replace(lhv=lhv / _MJ_PER_M3, hhv=hhv / _MJ_PER_M3)
        if "viscosity" in given:
            base = base._replace(viscosity=given["viscosity"] / self._viscosity_unit)
        return base

    @property
    def _viscosity_unit(self) -> float:
        """Pa s at the gas temperature per µPa s at 15 °C."""
        return 1e-6 * (self.temperature / 288.15) ** 0.8

    def _at(self, h2_fraction: Array) -> Species:
        return mix([(1 - h2_fraction, self._base), (h2_fraction, HYDROGEN)])

    @cached_property
    def _blend(self) -> Species:
        return self._at(self.h2_fraction)

    @property
    def molar_mass(self) -> float:
        """Molar mass in g/mol."""
        return self._blend.molar_mass

    @property
    def lhv(self) -> float:
        """Lower heating value in MJ per normal m³."""
        return self._blend.lhv * _MJ_PER_M3

    @property
    def hhv(self) -> float:
        """Higher heating value in MJ per normal m³."""
        return self._blend.hhv * _MJ_PER_M3

    @property
    def lhv_mass(self) -> float:
        """Lower heating value in MJ/kg."""
        return self._blend.lhv / self.molar_mass

    @property
    def normal_density(self) -> float:
        """Density in kg per normal m³."""
        return self.molar_mass * MOLES_PER_NORMAL_M3 / 1000

    @property
    def relative_density(self) -> float:
        """Density relative to air."""
        return self.molar_mass / AIR_MOLAR_MASS

    @property
    def wobbe_index(self) -> float:
        """Wobbe index on the higher heating value, in MJ per normal m³."""
        return self.hhv / self.relative_density**0.5

    @property
    def h2_energy_share(self) -> float:
        """Hydrogen's share of the blend's energy."""
        return self.energy_share(self.h2_fraction)

    @property
    def co2_intensity(self) -> float:
        """Tonnes of CO₂ from burning one MWh."""
        grams = self._blend.carbon * SPECIES["carbon_dioxide"].molar_mass
        return 3.6 * grams / self._blend.lhv

    def energy_share(self, h2_fraction: Array) -> Array:
        """Convert hydrogen's share by volume to its share by energy."""
        hydrogen = h2_fraction * HYDROGEN.lhv
        return hydrogen / (hydrogen + (1 - h2_fraction) * self._base.lhv)

    def volume_fraction(self, energy_share: Array) -> Array:
        """Convert hydrogen's share by energy to its share by volume."""
        hydrogen = energy_share / HYDROGEN.lhv
        return hydrogen / (hydrogen + (1 - energy_share) / self._base.lhv)

    def z_gerg(self, pressure: Array) -> Array:
        """Compressibility factor from GERG-2008."""
        pressures = tuple(np.ravel(pressure).astype(float))
        z = _gerg(tuple(self.composition.items()), self.temperature, pressures)
        return np.reshape(z, np.shape(pressure))[()]

    @property
    def _fit_pressures(self) -> np.ndarray:
        low, high = self.pressure_range
        return np.linspace(max(min(low, 0.99 * high), 0.01), high, _FIT_POINTS)

    @cached_property
    def _line(self) -> tuple[float, float]:
        if isinstance(self.compressibility, tuple):
            return self.compressibility
        if self.compressibility is not None:
            return 0.0, self.compressibility
        alpha, beta = np.polyfit(self._fit_pressures, self.z_gerg(self._fit_pressures), 1)
        return float(alpha), float(beta)

    @property
    def alpha(self) -> float:
        """Slope of the line Z = αp + β, per bar."""
        return self._line[0]

    @property
    def beta(self) -> float:
        """Intercept of the line Z = αp + β."""
        return self._line[1]

    def z(self, pressure: Array) -> Array:
        """Compressibility factor as the model uses it."""
        return self.alpha * np.asarray(pressure) + self.beta

    @property
    def z_error(self) -> float:
        """Largest relative error of the Z line against GERG-2008 over the pressure range."""
        pressures = self._fit_pressures
        return float(np.abs(self.z(pressures) / self.z_gerg(pressures) - 1).max())

    def fluid(self, flow_model: str = "hcng") -> Fluid:
        """Properties for the flow laws. The general model holds Z at its mid-range value."""
        alpha, beta = self._line
        if flow_model == "general":
            alpha, beta = 0.0, float(self.z(np.mean(self.pressure_range)))
        return self._fluid(self._blend, alpha, beta)

    def _fluid(self, blend: Species, alpha: Array, beta: Array) -> Fluid:
        return Fluid(
            molar_mass=blend.molar_mass / 1000,
            lhv=blend.lhv / blend.molar_mass,
            alpha=alpha,
            beta=beta,
            viscosity=blend.viscosity * self._viscosity_unit,
            kappa=blend.heat_capacity / (blend.heat_capacity - GAS_CONSTANT),
            temperature=self.temperature,
        )

    def to_mw(self, flow: Array, unit: Literal["kg/s", "Nm3/h", "Sm3/h", "MW_hhv"]) -> Array:
        """Convert a flow to MW on the lower heating value. "Sm3/h" is at 15 °C."""
        factors = {
            "kg/s": self.lhv_mass,
            "Nm3/h": self.lhv / 3600,
            "Sm3/h": self.lhv / 3600 * NORMAL_TEMPERATURE / 288.15,
            "MW_hhv": self.lhv / self.hhv,
        }
        if unit not in factors:
            raise ValueError(f"Unknown flow unit {unit!r}: use one of {', '.join(factors)}.")
        return flow * factors[unit]

    def from_mw(self, flow: Array, unit: Literal["kg/s", "Nm3/h", "Sm3/h", "MW_hhv"]) -> Array:
        """Convert a flow from MW on the lower heating value; the inverse of `to_mw`."""
        return flow / self.to_mw(1.0, unit)
