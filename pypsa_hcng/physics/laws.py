"""Friction, line pack and compression: the formulas from which the kinds state their laws.

Pressures are in bar absolute, flows in MW and line pack in MWh. All functions work element by
element, and `derivatives.partial` differentiates them.
"""

from typing import Any, NamedTuple

import numpy as np

from pypsa_hcng.numerics.derivatives import Array, magnitude
from pypsa_hcng.physics.constants import GAS_CONSTANT, GRAVITY, PA_PER_BAR
from pypsa_hcng.physics.gas import Fluid

FRICTION_MODELS = ("nikuradse", "colebrook")
#: Below this Reynolds number 64/Re is the larger factor at any roughness.
_ALWAYS_LAMINAR = 100.0


def _log10(x: Array) -> Array:
    return np.log(x) / np.log(10)


def fully_rough(relative_roughness: Array) -> Array:
    """Nikuradse's friction factor of fully turbulent flow."""
    return (2 * _log10(3.71 / np.maximum(relative_roughness, 1e-9))) ** -2


def _colebrook(reynolds: Array, relative_roughness: Array) -> Array:
    rough, viscous = relative_roughness / 3.71, 2.51 / reynolds
    root = -2 * _log10(rough + 5.74 / reynolds**0.9)  # Swamee and Jain, then Newton steps
    for _ in range(3):
        inner = rough + viscous * root
        root = root - (root + 2 * _log10(inner)) / (1 + 2 * viscous / (inner * np.log(10)))
    return root**-2


def friction_times_reynolds(model: str, reynolds: Array, relative_roughness: Array) -> Array:
    """λ·Re, which stays finite as the flow stops.

    "nikuradse" adds the laminar 64/Re to the fully rough factor. "colebrook" takes the larger of
    64/Re and Colebrook-White. They cross near Re = 1000, so there is no jump at the transition.
    """
    if model == "nikuradse":
        return 64 + fully_rough(relative_roughness) * reynolds
    clipped = np.where(np.real(reynolds) < _ALWAYS_LAMINAR, _ALWAYS_LAMINAR, reynolds)
    turbulent = _colebrook(clipped, relative_roughness) * reynolds
    return np.where(np.real(turbulent) > 64, turbulent, 64.0)


_SERIES_BELOW = 0.01


class Geometry(NamedTuple):
    """Pipes in SI units. `friction` is NaN where it follows from `roughness`."""

    length: Array
    diameter: Array
    friction: Array
    roughness: Array
    rise: Array  # elevation of bus1 above bus0
    friction_model: str
    strands: Array = 1.0  # how many such pipes lie in parallel, and share the flow

    @property
    def area(self) -> Array:
        """Cross-section of one strand in m²."""
        return np.pi / 4 * self.diameter**2


def take(record: Any, index: Any) -> Any:
    """Select from each array in a named tuple, such as a `Geometry`. Other fields stay."""
    return record._make(field[index] if np.ndim(field) else field for field in record)


def potential(p: Array, fluid: Fluid) -> Array:
    """Φ(p) = ∫ 2p/Z dp in bar². A series replaces the closed form where that cancels."""
    u = fluid.alpha * p / fluid.beta
    small = np.abs(np.real(u)) < _SERIES_BELOW
    safe = np.where(small, 1.0, u)
    closed = 2 * (safe - np.log(1 + safe)) / safe**2
    series = 1 - u * (2 / 3 - u * (2 / 4 - u * (2 / 5 - u * (2 / 6 - u * (2 / 7 - u * 2 / 8)))))
    return p**2 / fluid.beta * np.where(small, series, closed)


def p_over_z(p: Array, fluid: Fluid) -> Array:
    """p/Z in bar: half the slope of Φ, and proportional to density."""
    return p / (fluid.alpha * p + fluid.beta)


def density(p: Array, fluid: Fluid) -> Array:
    """Density in kg/m³, (3)."""
    per_pascal = fluid.molar_mass / (GAS_CONSTANT * fluid.temperature)
    return p_over_z(p, fluid) * PA_PER_BAR * per_pascal


def friction_loss(flow: Array, pipe: Geometry, fluid: Fluid) -> Array:
    """The fall of Φ along a level pipe, λ L R T / (D A² M) · m|m|, in bar²."""
    mass = flow / fluid.lhv / pipe.strands
    drag = pipe.friction * magnitude(mass)
    rough = np.isnan(pipe.friction)
    if np.any(rough):
        per_reynolds = pipe.area * fluid.viscosity / pipe.diameter
        relative = np.where(rough, pipe.roughness, 0.0) / pipe.diameter
        product = friction_times_reynolds(
            pipe.friction_model, magnitude(mass) / per_reynolds, relative
        )
        drag = np.where(rough, product * per_reynolds, drag)
    gas = GAS_CONSTANT * fluid.temperature / fluid.molar_mass
    return drag * mass * gas * pipe.length / (pipe.diameter * pipe.area**2 * PA_PER_BAR**2)


def head(p: Array, rise: Array, fluid: Fluid) -> Array:
    """One end's half of the fall of Φ that lifts the gas by `rise` metres, in bar²."""
    per_metre = fluid.molar_mass * GRAVITY / (GAS_CONSTANT * fluid.temperature)
    return per_metre * rise * p_over_z(p, fluid) ** 2


def flow_at_loss(loss: Array, pipe: Geometry, fluid: Fluid) -> Array:
    """The flow that causes a friction loss in bar²: the inverse of `friction_loss`."""
    size = np.maximum(np.abs(loss), 1e-30)
    flow = np.sqrt(size / friction_loss(np.ones_like(size), pipe, fluid))
    for _ in range(60 if np.any(np.isnan(pipe.friction)) else 0):
        correction = np.sqrt(size / friction_loss(flow, pipe, fluid))
        flow = flow * correction
        if np.all(np.abs(correction - 1) < 1e-12):
            break
    return np.sign(loss) * flow


def linepack(p0: Array, p1: Array, pipe: Geometry, fluid: Fluid) -> Array:
    """Energy held by a pipe at its mean pressure, (13) and (15)."""
    volume = pipe.strands * pipe.area * pipe.length
    return volume * density((p0 + p1) / 2, fluid) * fluid.lhv / 3600


def flow_at_velocity(p: Array, velocity: Array, pipe: Geometry, fluid: Fluid) -> Array:
    """The flow of gas moving at `velocity` m/s where the pressure is `p`."""
    return velocity * pipe.strands * pipe.area * density(p, fluid) * fluid.lhv


def compressor_work(p0: Array, p1: Array, flow: Array, fluid: Fluid) -> Array:
    """Adiabatic power in MW that lifts `flow` from `p0` to `p1`, with Z at the inlet.

    A negative flow is lifted from `p1` to `p0`.
    """
    backward = np.real(flow) < 0
    inlet: Array = np.where(backward, p1, p0)
    outlet: Array = np.where(backward, p0, p1)
    exponent = (fluid.kappa - 1) / fluid.kappa
    specific = inlet * PA_PER_BAR / density(inlet, fluid) * ((outlet / inlet) ** exponent - 1)
    return magnitude(flow) / fluid.lhv * specific / exponent / 1e6
