"""Wind and solar power from weather, after (34) and (36) of Qiu et al.

Each function takes a number, an array or a pandas object, and returns the same type. Divide the
power by a Generator's `p_nom` for its `p_max_pu`.
"""

from math import inf
from typing import Any

import numpy as np

from pypsa_hcng.numerics.derivatives import Array

__all__ = ["hub_wind_speed", "solar_power", "wind_power"]

_BETZ_LIMIT = 16 / 27


def _checked(name: str, value: Any, low: float, high: float, unit: str = "") -> Any:
    """The value, ready for arithmetic, if all of it lies in the range."""
    mend = f"give it {f'in {unit}, ' if unit else ''}from {low:g} " + (
        f"to {high:.4g}." if high < inf else "upward."
    )
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not numeric: {mend}") from None
    bad = ~(np.isfinite(values) & (values >= low) & (values <= high))
    if bad.any():
        where = f" at position {np.argwhere(bad)[0, 0]}" if values.ndim else ""
        raise ValueError(f"{name} is {values[bad][0]:g}{where}: {mend}")
    return value.astype(float) if hasattr(value, "astype") else values[()]


def hub_wind_speed(
    speed: Array, hub_height: float, measured_height: float = 10.0, exponent: float = 1 / 7
) -> Array:
    """Carry a measured wind speed up to the hub by the power law.

    Parameters
    ----------
    speed
        Measured wind speed in m/s.
    hub_height, measured_height
        Heights above ground in m.
    exponent
        Wind shear. 1/7 suits open land.

    Returns
    -------
    array-like
        Wind speed at the hub in m/s.
    """
    speed = _checked("speed", speed, 0, 120, "m/s")
    hub = _checked("hub_height", hub_height, 0.1, 1000, "m")
    measured = _checked("measured_height", measured_height, 0.1, 1000, "m")
    return speed * (hub / measured) ** _checked("exponent", exponent, 0, 1)


def wind_power(
    speed: Array,
    radius: float,
    turbines: float = 1,
    efficiency: float = 0.4,
    air_density: Array = 1.225,
    *,
    rated_power: float | None = None,
    cut_in: float = 0.0,
    cut_out: float | None = None,
) -> Array:
    """Power that a wind farm could give (equation 34 of the paper).

    It grows with the cube of the speed without end. `rated_power`, `cut_in` and `cut_out` add
    the limits of a real turbine.

    Parameters
    ----------
    speed
        Wind speed at the hub in m/s.
    radius
        Rotor radius in m.
    turbines
        Number of turbines.
    efficiency
        Share of the wind's power that becomes electricity, at most the Betz limit of 16/27.
    air_density
        In kg/m³.
    rated_power
        Highest output of one turbine in MW.
    cut_in, cut_out
        The turbines stand still below and above these speeds, in m/s.

    Returns
    -------
    array-like
        Available power of all turbines together in MW.
    """
    speed = _checked("speed", speed, 0, 120, "m/s")
    swept = np.pi * _checked("radius", radius, 0, 500, "m") ** 2
    efficiency = _checked("efficiency", efficiency, 0, _BETZ_LIMIT)
    density = _checked("air_density", air_density, 0.3, 2, "kg/m³")
    power = 0.5e-6 * efficiency * density * swept * speed**3
    if rated_power is not None:
        power = np.minimum(power, _checked("rated_power", rated_power, 0, 100, "MW a turbine"))
    turning = speed >= _checked("cut_in", cut_in, 0, 120, "m/s")
    if cut_out is not None:
        turning = turning & (speed <= _checked("cut_out", cut_out, cut_in, 120, "m/s"))
    return power * turning * _checked("turbines", turbines, 0, inf)


def solar_power(
    irradiance: Array,
    area: float,
    efficiency: float = 0.2,
    mppt_efficiency: float = 1.0,
    incidence_angle: Array = 0.0,
) -> Array:
    """Power that a solar farm could give (equation 36 of the paper).

    Parameters
    ----------
    irradiance
        In W/m². The paper's kWh/m² in an hour is 1000 W/m².
    area
        Panel area in m².
    efficiency
        Of the panels.
    mppt_efficiency
        Of maximum power point tracking.
    incidence_angle
        Between the light and the panels' normal, in degrees. Leave it at 0 for an irradiance
        that was measured in the panels' plane. Light from behind gives nothing.

    Returns
    -------
    array-like
        Available power in MW.
    """
    irradiance = _checked("irradiance", irradiance, 0, 2000, "W/m²")
    angle = _checked("incidence_angle", incidence_angle, 0, 180, "degrees")
    share = _checked("efficiency", efficiency, 0, 1)
    share = share * _checked("mppt_efficiency", mppt_efficiency, 0, 1)
    facing = np.maximum(np.cos(np.radians(angle)), 0)
    return 1e-6 * irradiance * facing * share * _checked("area", area, 0, inf, "m²")
