"""GasLib's XML as tables in the package's units. Flows stay in normal m³/s."""

import io
import re
from collections.abc import Iterable
from math import isfinite
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring, iterparse

from pypsa_hcng.io.files import require_small_table
from pypsa_hcng.physics.constants import NORMAL_PRESSURE

#: Unit: (factor, offset). The first of each is the schema's default.
Units = dict[str, tuple[float, float]]
_METRES = {"m": 1.0, "meter": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3}
_LENGTH: Units = {unit: (factor, 0) for unit, factor in _METRES.items()}
_PRESSURE: Units = {"barg": (1, NORMAL_PRESSURE), "bar": (1, 0), "Pa": (1e-5, 0)}
_DIFFERENCE: Units = {"bar": (1, 0), "barg": (1, 0), "Pa": (1e-5, 0)}
_FLOW: Units = {
    "m_cube_per_s": (1, 0),
    "m_cube_per_hour": (1 / 3600, 0),
    "1000m_cube_per_hour": (1 / 3.6, 0),
}
_GROUPS: tuple[tuple[str, Units], ...] = (
    ("height length diameter diameterIn diameterOut roughness", _LENGTH),
    ("pressure pressureMin pressureMax pressureInMin pressureOutMax pressureSet", _PRESSURE),
    ("contractPressureMin contractPressureMax", _PRESSURE),
    ("pressureDifferentialMin pressureDifferentialMax", _DIFFERENCE),
    ("pressureLoss pressureLossIn pressureLossOut", _DIFFERENCE),
    ("flow flowMin flowMax", _FLOW),
    ("power", {"kW": (1e-3, 0), "W": (1e-6, 0), "MW": (1, 0)}),
    ("gasTemperature", {"K": (1, 0), "Celsius": (1, 273.15), "Fahrenheit": (5 / 9, 255.3722)}),
    ("calorificValue", {"MJ_per_m_cube": (1, 0)}),
    ("normDensity", {"kg_per_m_cube": (1, 0)}),
    ("molarMass", {"kg_per_kmol": (1, 0)}),
    ("dragFactor dragFactorIn dragFactorOut", {"": (1, 0)}),
)
_QUANTITIES = {name: units for names, units in _GROUPS for name in names.split()}
_SIDES = {"lower": ["Min"], "upper": ["Max"], "both": ["Min", "Max"]}
_BOUNDED = ("pressure", "flow", "power")
_NUMBERS = [*_QUANTITIES, "powerMin", "powerMax"]
_WORDS = ["tag", "id", "from", "to", "type", "internalBypassRequired"]
#: By the root of a file, the elements of which it has at least one.
_CONTENT = {"network": "source|sink|innode", "boundaryValue": "scenario"}
#: The root is looked for in this many characters at the start.
_START = 1_000_000
_COORDINATES = ["x", "y", "geoWGS84Long", "geoWGS84Lat"]


def tag(element: Element) -> str:
    """An element's name without its namespace."""
    return element.tag.rpartition("}")[2]


def children(parent: Element, name: str) -> list[Element]:
    """The children of one name."""
    return [child for child in parent if tag(child) == name]


def parse(text: str, root_name: str, meaning: str) -> Element:
    """The root element. Entities and external references are refused."""
    text = text.lstrip()
    try:
        # Another program's XML is refused before it is parsed, which can take gigabytes.
        _, root = next(iterparse(io.StringIO(text[:_START]), ["start"]))
        if tag(root) != root_name:
            raise ValueError(
                f"its root is <{tag(root)}>, not <{root_name}>. Give a GasLib {meaning}."
            )
        if not re.search(rf"<(\w+:)?({_CONTENT[root_name]})\b", text):
            wanted = _CONTENT[root_name].replace("|", "> or <")
            raise ValueError(f"it has no <{wanted}>. Give a GasLib {meaning}.")
        require_small_table(0, text.count("<") + text.count("="))
        return fromstring(text)
    except DefusedXmlException as error:
        raise ValueError(
            "it declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from error
    except ParseError as error:
        raise ValueError(
            f"it is not well-formed XML ({error}). Give a GasLib {meaning}."
        ) from error


def _value(element: Element, owner: str) -> float:
    name, units = tag(element), _QUANTITIES[tag(element)]
    unit, given = element.get("unit", next(iter(units))).strip(), element.get("value", "")
    if unit not in units:
        raise ValueError(f"{owner}: {name} has the unit {unit!r}. Use one of {', '.join(units)}.")
    try:
        number = float(given)
    except ValueError:
        number = float("nan")
    if not isfinite(number):
        raise ValueError(f"{owner}: {name} is {given!r}. Give a number such as 12.5.")
    factor, offset = units[unit]
    return number * factor + offset


def table(elements: Iterable[Element], unread: set[str]) -> pd.DataFrame:
    """One row an element, with NaN for what it lacks. Other children are added to `unread`."""
    records = []
    for element in elements:
        record: dict[str, object] = {k: v.strip() for k, v in element.attrib.items()}
        record["tag"], owner = tag(element), f"{tag(element)} {element.get('id')!r}"
        if not record.get("id"):
            raise ValueError(f"a <{tag(element)}> has no id. Give it one.")
        for child in element:
            name, bound = tag(child), child.get("bound", "").strip()
            if name not in _QUANTITIES:
                unread.add(name)
                continue
            if name in _BOUNDED and bound not in _SIDES:
                raise ValueError(f"{owner}: {name} has bound={bound!r}. Give {', '.join(_SIDES)}.")
            for side in _SIDES[bound] if name in _BOUNDED else [""]:
                value = _value(child, owner)
                if record.setdefault(name + side, value) != value:
                    raise ValueError(f"{owner} has two values of {name + side}. Keep one.")
        records.append(record)
    frame = pd.DataFrame(records, columns=[*_WORDS, *_COORDINATES, *_NUMBERS], dtype=object)
    frame[_COORDINATES] = frame[_COORDINATES].apply(pd.to_numeric, errors="coerce")
    return frame.astype(dict.fromkeys([*_NUMBERS, *_COORDINATES], float)).set_index("id")
