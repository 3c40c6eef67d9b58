"""Units as people write them, and their factors to the package's own."""

from pypsa_hcng.physics.constants import NORMAL_PRESSURE, Array


def ambient_pressure(elevation: Array) -> Array:
    """Pressure in bar of the standard atmosphere at a height in m: the zero of gauge pressure."""
    return NORMAL_PRESSURE * (1 - 0.0065 * elevation / 288.15) ** 5.255
