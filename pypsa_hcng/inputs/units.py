"""Numbers that are probably in another unit, and what they would be in ours."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_hcng.network.attributes import Attribute


class Slip(NamedTuple):
    """A value between `low` and `high` is likely to be in `unit`, which is `factor` of ours."""

    unit: str
    factor: float
    low: float
    high: float
    offset: float = 0.0
    #: Whether such a value could also be meant as it stands, so that it gets only a warning.
    possible: bool = False

    def fits(self, values: np.ndarray) -> np.ndarray:
        return (values > self.low) & (values <= self.high)

    def advice(self, value: float) -> str:
        return f"If it is in {self.unit}, write {value * self.factor + self.offset:.6g}."


def _per_cent(low: float, possible: bool = False) -> Slip:
    return Slip("per cent", 0.01, low, 100, possible=possible)


_PRESSURE = (
    Slip("Pa", 1e-5, 1e4, 1e8),
    Slip("kPa", 0.01, 1e3, 3e4),
    Slip("mbar", 1e-3, 1e3, 1e4),
    Slip("psi", 0.0689476, 1e3, 3e3),
)
_HELD = (
    Slip("psi", 0.0689476, 250, 1e3, possible=True),
    Slip("kPa", 0.01, 250, 1e3, possible=True),
)
_GAUGE = Slip("bar above the atmosphere", 1.0, 0, 0.95, 1.01325, possible=True)
_WOBBE = (Slip("kWh/m³", 3.6, 9, 17), Slip("Btu per standard cubic foot", 0.03930, 900, 1600))
_RATIO = (Slip("per cent", 0.01, 100, 1000),)
_RAMP = (_per_cent(15, possible=True),)

#: By attribute, or else by its unit. A share above 1 is always taken for per cent.
_SLIPS: dict[str, tuple[Slip, ...]] = {
    "pressure_min": (*_PRESSURE, *_HELD),
    "pressure_max": (*_PRESSURE, _GAUGE),
    "pressure_set": (*_PRESSURE, *_HELD, _GAUGE),
    "bar": _PRESSURE,
    "MJ/m³": _WOBBE,
    **dict.fromkeys(("hhv_min", "hhv_max"), (Slip("kWh/m³", 3.6, 7, 14, possible=True),)),
    "co2_max": (_per_cent(0.45, possible=True)._replace(high=1),),
    "length": (Slip("m", 1e-3, 1e4, 1e7),),
    "diameter": (Slip("mm", 1e-3, 5, 5e3), Slip("inches", 0.0254, 5, 64)),
    "roughness": (
        Slip("m", 1e3, 2e-6, 5e-4, possible=True),
        Slip("µm", 1e-3, 10, 5e3, possible=True),
    ),
    "elevation": (Slip("feet", 0.3048, 6000, 30_000, possible=True),),
    "velocity_max": (Slip("km/h", 1 / 3.6, 100, 300, possible=True),),
    "fuel_share": (_per_cent(0.1, possible=True),),
    "standing_loss": (_per_cent(0.2, possible=True)._replace(high=1),),
    "ratio_min": _RATIO,
    "ratio_set": _RATIO,
    "ratio_max": (_RATIO[0]._replace(possible=True),),
    "ramp_limit_up": _RAMP,
    "ramp_limit_down": _RAMP,
    "charge_rate": _RAMP,
    "discharge_rate": _RAMP,
}
#: The lower heating value of hydrogen, by which a specific energy gives an efficiency.
_KWH_PER_KG = 33.32


def slips_of(attribute: Attribute) -> tuple[Slip, ...]:
    """The usual wrong units of an attribute."""
    share = (_per_cent(1),) * attribute.range.endswith("..1")
    return (*_SLIPS.get(attribute.name, _SLIPS.get(attribute.unit, ())), *share)


def advice(kind: str, attribute: Attribute, value: float) -> Iterator[str]:
    """A sentence for each unit that a value might be in."""
    yield from (slip.advice(value) for slip in slips_of(attribute) if slip.fits(np.array(value)))
    if (kind, attribute.name) == ("Electrolyzer", "efficiency") and _KWH_PER_KG < value < 80:
        yield f"If it is in kWh per kg, write {_KWH_PER_KG / value:.3g}."
    if attribute.unit == "of capacity per hour":
        yield "If it is in MW, divide it by the capacity."
