"""What the tests of the readers share."""

from math import pi, sqrt
from pathlib import Path

SAMPLES = Path(__file__).parents[1] / "data" / "reader_samples"


def edited(folder, name, *changes):
    """A copy of a sample with each (old, new) replaced."""
    text = (SAMPLES / name).read_text(encoding="utf-8")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path = folder / Path(name).name
    path.write_text(text, encoding="utf-8")
    return path


def omitted(n):
    """Everything that a reader named as not represented, as one text."""
    return "\n".join(n.meta["hcng_source"]["not_represented"])


def outlet_pressure(inlet_pa, kg_per_s, length_m, diameter_m, friction, sound_speed_squared):
    """The textbook law of a level pipe with a constant Z, in bar."""
    flux = kg_per_s / (pi / 4 * diameter_m**2)
    return (
        sqrt(inlet_pa**2 - friction * length_m / diameter_m * sound_speed_squared * flux**2) / 1e5
    )
