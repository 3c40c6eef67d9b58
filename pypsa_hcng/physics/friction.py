"""Darcy friction factors from roughness."""

import numpy as np

from pypsa_hcng.physics.constants import Array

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
