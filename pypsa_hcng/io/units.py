"""Units as people write them, and their conversion to the package's own."""

import re
from typing import NamedTuple
from unicodedata import normalize

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.constants import NORMAL_PRESSURE, NORMAL_TEMPERATURE, PA_PER_BAR
from pypsa_hcng.physics.gas import Gas

INCH, FOOT, MILE = 0.0254, 0.3048, 1609.344  # m
PSI = 6894.757293  # Pa
HORSEPOWER = 745.7  # W


def ambient_pressure(elevation: Array) -> Array:
    """Pressure in bar of the standard atmosphere at a height in m: the zero of gauge pressure."""
    return NORMAL_PRESSURE * (1 - 0.0065 * elevation / 288.15) ** 5.255


class Unit(NamedTuple):
    """A factor to m, bar, MW or a price per MWh, and the basis (gauge, kg/s, ...) of the result."""

    factor: float
    basis: str = ""

    def of(self, gas: Gas) -> float:
        """The whole factor. A gauge pressure still needs the ambient pressure added."""
        if self.basis.startswith("per "):
            return self.factor / Unit(1.0, self.basis[4:]).of(gas)
        is_flow = self.basis in ("kg/s", "Nm3/h", "Sm3/h", "MW_hhv")
        return gas.to_mw(self.factor, self.basis) if is_flow else self.factor  # type: ignore[arg-type]


def key(text: object) -> str:
    """Text without case, spaces and punctuation, so that "P min" equals "p_min"."""
    plain = str(text).casefold().replace("³", "3").replace("%", "percent")
    return "".join(word for word in re.findall(r"[^\W_]+", plain) if word != "per")


def _spelt(factors: dict[str, float]) -> dict[str, float]:
    return {word: factor for words, factor in factors.items() for word in words.split()}


def _product(
    first: dict[str, float],
    second: dict[str, float],
    basis: str = "",
    joints: tuple[str, ...] = ("",),
) -> dict[str, Unit]:
    """Every spelling of one factor followed by every spelling of another. "-" is nothing."""
    return {
        (a + joint + b).replace("-", ""): Unit(x * y, basis)
        for a, x in _spelt(first).items()
        for b, y in _spelt(second).items()
        for joint in joints
    }


def _quotient(above: dict[str, float], below: dict[str, float], basis: str = "") -> dict[str, Unit]:
    """As `_product`, with or without a slash: "kg/s" and "kg_s". `below` has inverse factors."""
    return _product(above, below, basis, ("/", ""))


_PER_HOUR = {"s sec second": 3600, "h hr hour": 1, "d day": 1 / 24, "a y yr year annum": 1 / 8760}
_BARS = {"bar": 1, "mbar hpa": 1e-3, "pa": 1e-5, "kpa": 0.01, "mpa": 10, "psi": PSI / PA_PER_BAR}
_ENERGIES = {"kwh": 1e-3, "mwh": 1, "gwh": 1e3, "twh": 1e6}
_JOULES = {"mj": 1e-3 / 3.6, "gj": 1 / 3.6, "tj": 1e3 / 3.6, "pj": 1e6 / 3.6}
_POWERS = {"kw kilowatt": 1e-3, "mw megawatt": 1.0, "gw gigawatt": 1e3} | {
    spelling: unit.factor for spelling, unit in _quotient(_ENERGIES | _JOULES, _PER_HOUR).items()
}
_MONEY = {"- eur euro usd gbp chf": 1.0, "ct cent cents eurct ceur": 0.01}
_ENERGY = {"mwh": 1, "kwh": 1e3, "gj": 3.6}
_STANDARD_FOOT = FOOT**3 * NORMAL_TEMPERATURE / 288.706  # normal m³ in a cubic foot at 60 °F


def _volumes(letter: str) -> dict[str, float]:
    m3 = f"{letter}m3"
    return {m3: 1, f"k{m3} 1000{m3}": 1e3, f"m{m3} mio{m3} million{m3}": 1e6}


_METRES = {"m": 1, "km": 1e3, "cm": 0.01, "mm": 1e-3, "um μm": 1e-6}
_PREFIXES = {"-": 1, "kilo": 1e3, "centi": 0.01, "milli": 1e-3, "micro": 1e-6}
_IMPERIAL = {"in inch inches": INCH, "ft feet": FOOT, "mi mile miles": MILE}
#: For each dimension, the units by their `spelling`. The basis "unclear" is refused with a reason.
UNITS: dict[str, dict[str, Unit]] = {
    "length": _product(_METRES | _IMPERIAL, {"-": 1})
    | _product(_PREFIXES, {"meter meters metre metres": 1}),
    "pressure": _product(_BARS, {"-": 1}, "unmarked")
    | _product(_BARS, {"a abs absolute": 1}, "absolute")
    | _product(_BARS, {"g gauge ü": 1}, "gauge")
    | {"mbar": Unit(1e-3, "unclear")},
    "flow": _product(_POWERS, {"- th lhv ncv": 1})
    | _product(_POWERS, {"hhv gcv": 1}, "MW_hhv")
    | _quotient({"kg": 1 / 3600, "t": 1 / 3.6, "kt": 1e3 / 3.6}, _PER_HOUR, "kg/s")
    | _quotient(_volumes("n"), _PER_HOUR, "Nm3/h")
    | _quotient(_volumes("s"), _PER_HOUR, "Sm3/h")
    | _quotient({"scf": _STANDARD_FOOT, "mmscf": 1e6 * _STANDARD_FOOT}, _PER_HOUR, "Nm3/h")
    | _quotient(_volumes("") | {"mcm": 1e6}, _PER_HOUR, "unclear"),
    "price": _quotient(_MONEY, _ENERGY)
    | _quotient(_MONEY, {f"{k}hhv": v for k, v in _ENERGY.items()}, "per MW_hhv")
    | _quotient(_MONEY, {"mbtu mmbtu": 3.412142}, "per MW_hhv")
    | _quotient(_MONEY, {"kg": 3600}, "per kg/s")
    | _quotient(_MONEY, {"nm3": 1}, "per Nm3/h")
    | dict.fromkeys(["", "eur", "usd", "gbp"], Unit(1.0)),
    "number": {"": Unit(1.0), "pu": Unit(1.0), "percent": Unit(0.01), "permille": Unit(0.001)},
    "place": dict.fromkeys(["", "deg", "degree", "degrees", "m", "km"], Unit(1.0)),
}
_SYMBOLS = {"€": "eur", "$": "usd", "£": "gbp", "¢": "ct", "%": "percent", "‰": "permille"}
_SYMBOLS |= {"°": "deg", '"': "in", "'": "ft", "′": "ft", "per": "/"}
#: Spellings that only look like a unit: milli for mega, or "th" (thermal) for t/h.
_LOOKALIKE = re.compile(r"(?<![A-Za-z])m(W|Pa|[NS]m)|^[\W_]*(?i:k?t[a-z]{1,2})[\W_]*$")


def spelling(text: str) -> str:
    """A unit without case and separators, so that "Nm³/h" equals "nm3_per_h". Symbols stay."""
    plain = normalize("NFKC", text).casefold().rstrip("*?#: ").replace("us$", "$")
    plain = re.sub(r"′′|''|”", '"', plain)
    plain = re.sub(r"(?<![(\[])[-–]", " ", plain)  # in brackets it may be a sign
    parts = re.findall(r"[^\W_]+|[^\s_.,:()\[\]{}]", plain)
    return "" if parts in (["-"], ["–"]) else "".join(_SYMBOLS.get(p, p) for p in parts)


def unit_of(text: str, dimension: str) -> Unit | None:
    """The unit that the whole text spells, also after "in" or a slash, as in "length / km"."""
    units, spelt = UNITS[dimension], spelling(text)
    if _LOOKALIKE.search(text):
        return None
    lead = "/" if text.lstrip().startswith("/") else "in"
    return units.get(spelt) or units.get(spelt.removeprefix(lead) or spelt)


EXAMPLES = {
    "length": "km, m, mm, in, ft or mi",
    "pressure": "bar, barg, mbarg, MPa, kPa or psig",
    "flow": "MW, MW_hhv, kg/s, Nm3/h (0 °C), Sm3/h (15 °C), MNm3/d or MMscfd",
    "price": "EUR/MWh, EUR/GJ, USD/MMBtu or EUR/kg",
    "number": "none, or %",
    "place": "none, or deg",
}
UNCLEAR = {
    "pressure": "does not say whether it is gauge or absolute",
    "flow": "does not say whether the volume is normal (0 °C) or standard (15 °C)",
}
