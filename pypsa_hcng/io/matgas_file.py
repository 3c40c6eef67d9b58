"""A MATGAS file's gas and tables, in the package's units. Its text is parsed and never run."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_hcng.io import units
from pypsa_hcng.io.builder import NetworkBuilder
from pypsa_hcng.io.files import lines_of, require_small_table
from pypsa_hcng.physics.constants import GAS_CONSTANT, NORMAL_PRESSURE, PA_PER_BAR

_EDGE = "id fr_junction to_junction"
_PIPE = f"{_EDGE} diameter length friction_factor p_min p_max status"
_COMPRESSOR = (
    f"{_EDGE} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max "
    "outlet_p_min outlet_p_max status"
)
_POINT = "id junction_id {0}_min {0}_max {0}_nominal is_dispatchable status"
_PIPE_REST = "is_bidirectional pipeline_name num_spatial_discretization_points"
_COMPRESSOR_REST = "operating_cost directionality compressor_station_name pipeline_name"
#: The format's order of columns, for a table without `%column_names%`: (required, optional).
COLUMNS = {
    "junction": ("id p_min p_max p_nominal junction_type status", "pipeline_name edi_id lat lon"),
    "pipe": (_PIPE, _PIPE_REST),
    "ne_pipe": (_PIPE, f"construction_cost {_PIPE_REST}"),
    "compressor": (_COMPRESSOR, _COMPRESSOR_REST),
    "ne_compressor": (_COMPRESSOR, f"construction_cost {_COMPRESSOR_REST}"),
    "short_pipe": (f"{_EDGE} status", "is_bidirectional pipeline_name"),
    "valve": (f"{_EDGE} status", "flow_coefficient pipeline_name"),
    "resistor": (f"{_EDGE} drag diameter status", "is_bidirectional pipeline_name"),
    "loss_resistor": (f"{_EDGE} p_loss status", "is_bidirectional"),
    "regulator": (
        f"{_EDGE} reduction_factor_min reduction_factor_max flow_min flow_max status",
        "directionality discharge_coefficient",
    ),
    "receipt": (_POINT.format("injection"), "offer_price name company_name"),
    "delivery": (_POINT.format("withdrawal"), "bid_price name company_name"),
    "transfer": (
        _POINT.format("withdrawal"),
        "bid_price offer_price exchange_point_name pipeline_name other_pipeline_name",
    ),
}
_TOKEN = re.compile(r"""'[^']*(?:''[^']*)*'|"[^"]*"|%.*|\.\.\..*|[\[\]{};=]|[^\s,%\[\]{};=]+""")
_NAME = re.compile(r"mgc\.(\w+)")
_AIR = 0.02896  # kg/mol, as the format defines specific gravity
_DESCRIPTIVE = ("name", "edi_id", "num_spatial_discretization_points")


class Content(NamedTuple):
    """A file's content as text. Tables are indexed by the line of each row."""

    scalars: dict[str, str]
    tables: dict[str, pd.DataFrame]
    remarks: list[str]


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    """Tokens with their line. The end of a line is ";", and a comment is one token."""
    in_block = False
    for number, line in enumerate(lines_of(text), 1):
        if line.strip() in ("%{", "%}"):
            in_block = line.strip() == "%{"
        if in_block or re.match(r"\s*(function\b|end\b|return\b)", line):
            continue
        tokens = _TOKEN.findall(line)
        continued = bool(tokens) and tokens[-1].startswith("...")
        yield from ((number, token) for token in (tokens[:-1] if continued else [*tokens, ";"]))


def _table_rows(name: str, tokens: Iterator[tuple[int, str]]) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    row: list[str] = []
    for line, token in tokens:
        if token in (";", "]", "}"):
            rows += [(line, row)] if row else []
            require_small_table(len(rows), len(rows) * len(row))
            row = []
            if token != ";":
                return rows
        elif token in ("=", "[", "{"):
            break
        elif not token.startswith("%"):
            row.append(token.strip("'\""))
    raise ValueError(f"the table mgc.{name} does not end. Close it with '];'.")


def _header(
    name: str, width: int, declared: list[str], comment: list[str], remarks: list[str]
) -> list[str]:
    """The names of a table's columns: those of `%column_names%`, or else the format's order."""
    required, optional = (part.split() for part in COLUMNS.get(name, ("", "")))
    order = required + optional
    if declared:
        is_read = name.removesuffix("_data") in COLUMNS
        in_order = order and all(a == b for a, b in zip(declared[:width], order, strict=False))
        if is_read and width and len(declared) != width and not in_order:
            raise ValueError(
                f"%column_names% gives mgc.{name} {len(declared)} names, but its rows have "
                f"{width} values. Give each column one name."
            )
        return declared
    if width and name.endswith("_data") and name.removesuffix("_data") in COLUMNS:
        raise ValueError(f"mgc.{name} has no line '%column_names% ...' above it. Add one.")
    if not order:
        return comment if len(set(comment)) == len(comment) else []
    if comment[:width] == order[:width] or not comment:
        return order
    if width < len(required) and len(set(comment) & set(order)) == len(comment) == width:
        # GasModels cannot read so short a table at all, so only its comment gives it a meaning.
        remarks.append(f"mgc.{name} lacks required columns, so it follows the comment above it")
        return comment
    if any(a != b for a, b in zip(comment[:width], order, strict=False)):
        remarks.append(
            f"mgc.{name} is read by position as '{' '.join(order[:width])}', though the comment "
            "above it differs. To name its columns, start that comment with %column_names%"
        )
    return order


def _table(
    name: str,
    rows: list[tuple[int, list[str]]],
    declared: list[str],
    comment: list[str],
    remarks: list[str],
) -> pd.DataFrame:
    width = max((len(row) for _, row in rows), default=0)
    for line, row in rows:
        if len(row) != width:
            raise ValueError(
                f"line {line}: this row of mgc.{name} has {len(row)} values, and another has "
                f"{width}. Give all rows the same columns, and write decimals with a point."
            )
    header = _header(name, width, declared, comment, remarks)
    header = [*header, *(f"column {i + 1}" for i in range(len(header), width))][:width]
    if len(set(header)) < len(header):
        raise ValueError(f"the header of mgc.{name} repeats a column. Name each once.")
    return pd.DataFrame([row for _, row in rows], [line for line, _ in rows], header, dtype=object)


def parse(text: str) -> Content:
    """Read assignments of plain values, and refuse any other statement."""
    if not re.search(r"mgc\.junction\s*=", text):
        raise ValueError(
            "it has no table mgc.junction. Give a gas network in the MATGAS format of GasModels.jl."
        )
    case, tokens = Content({}, {}, []), _tokens(text)
    declared, comment = list[str](), list[str]()
    for line, token in tokens:
        if token.startswith("%"):
            words = re.findall(r"\w+", token.lower())
            if "%column_names%" in token:
                declared = words[words.index("column_names") + 1 :]
            elif words[:1] == ["id"] and {"p_min", "fr_junction", "junction_id"} & set(words):
                comment = words
        elif token != ";":
            name = _NAME.fullmatch(token)
            sign, value = (next(tokens, (line, ""))[1] for _ in range(2))
            if name and sign == "=" and value in ("[", "{"):
                rows = _table_rows(name[1], tokens)
                case.tables[name[1]] = _table(name[1], rows, declared, comment, case.remarks)
            elif name and sign == "=" and value != ";":
                case.scalars[name[1]] = value.strip("'\"")
            else:
                raise ValueError(
                    f"line {line}: {token[:40]!r} is not part of a plain assignment to mgc. "
                    "MATLAB code is never run: write out the values that it gives."
                )
            declared, comment = [], []
    _join_extensions(case)
    return case


def _join_extensions(case: Content) -> None:
    """A table such as `pipe_data` holds more columns of `pipe`."""
    for name in [name for name in case.tables if name.endswith("_data")]:
        if (base := case.tables.get(name.removesuffix("_data"))) is not None:
            extra = case.tables.pop(name)
            if len(extra) != len(base):
                raise ValueError(f"mgc.{name} has {len(extra)} rows. Give it {len(base)}.")
            for column in extra.columns.intersection(base.columns):
                if list(extra[column]) != list(base[column]):
                    raise ValueError(f"mgc.{name} gives {column} a second value. Keep one.")
            base[extra.columns] = extra.to_numpy()


class Table:
    """One table. It remembers which columns were read."""

    def __init__(self, kind: str, frame: pd.DataFrame, case: "Case") -> None:
        self.kind, self.frame, self.case, self.read = kind, frame, case, set[str]()
        self.names = ("" if kind == "junction" else f"{kind} ") + self.ids("id")

    def __call__(self, column: str, quantity: str = "", default: Any = None) -> np.ndarray:
        """A column in the package's unit of its quantity."""
        self.read.add(column)
        if column in self.frame:
            values = pd.to_numeric(self.frame[column], errors="coerce").to_numpy(float)
            for line, word in self.frame[column][np.isnan(values)].items():
                raise ValueError(
                    f"line {line}: {column} of mgc.{self.kind} is {word!r}. Give a number."
                )
            return values * self.case.factors[quantity]
        if default is None and len(self.frame):
            raise ValueError(f"mgc.{self.kind} has no column {column}. Add it.")
        return np.full(len(self.frame), default, float)

    def ids(self, column: str) -> np.ndarray:
        return np.array([f"{value:.15g}" for value in self(column)], dtype=object)

    def placed(self, **ports: str) -> dict[str, np.ndarray]:
        """The buses of each row, and whether it and they are in service."""
        ports = ports or {"bus0": "fr_junction", "bus1": "to_junction"}
        buses = {port: self.ids(column) for port, column in ports.items()}
        active = (self("status", default=1) != 0) & (
            self.case.candidates or not self.kind.startswith("ne_")
        )
        for names in buses.values():
            active &= ~pd.Index(names).isin(self.case.idle)
        return buses | {"active": active}

    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self("flow_min", "flow", np.nan), self("flow_max", "flow", np.nan)
        direction = self("flow_direction", default=0)
        forward = (direction == 1) | (self("is_bidirectional", default=1) == 0)
        low = np.where(forward, np.fmax(low, 0), low)
        return low, np.where(direction == -1, np.fmin(high, 0), high)


class Case:
    """A file's gas, its units and its tables."""

    def __init__(self, builder: NetworkBuilder, content: Content, candidates: bool = False) -> None:
        #: Whether the candidates of an expansion case are to be active.
        self.candidates = candidates
        self.scalars, self._frames, remarks = content
        for remark in remarks:
            builder.omit(remark)
        self._tables: dict[str, Table] = {}
        self.idle: list[str] = []
        temperature = self.scalar("temperature", 288.706)
        gravity = self.scalar("gas_specific_gravity", 0.6)
        molar_mass = self.scalar("gas_molar_mass", gravity * _AIR)
        ideal = self.scalar("R", GAS_CONSTANT) * temperature / molar_mass
        source = (
            "sound_speed" if "sound_speed" in self.scalars else "the default sound_speed √(RT/M)"
        )
        # The format's pipe law knows the gas only by its speed of sound.
        speed = self.scalar("sound_speed", ideal**0.5)
        z = speed**2 * molar_mass / (GAS_CONSTANT * temperature)
        stated = self.scalar("compressibility_factor", z)
        if abs(z / stated - 1) > 0.005:
            builder.omit(
                f"compressibility_factor is {stated:g}, but {source} sets Z = {z:.4f}, as in "
                "GasModels"
            )
        builder.fix_compressibility(0.0, z, 0.0)
        self.gas = builder.set_gas(
            temperature=temperature, properties={"molar_mass": 1000 * molar_mass}
        )
        builder.assume("The file has no heating value, so a normal m³ has that of methane")
        standard = NORMAL_PRESSURE * PA_PER_BAR * gravity * _AIR / (GAS_CONSTANT * temperature)
        self.factors = self._factors(standard, speed)

    def scalar(self, name: str, default: float | None = None) -> float:
        """Remove a positive scalar from those not yet read, and return it."""
        if name not in self.scalars and default is None:
            raise ValueError(f"it is per unit, but has no mgc.{name}. Add it.")
        word = self.scalars.pop(name, default)
        if not 0 < (value := float(pd.to_numeric(word, errors="coerce"))) < np.inf:
            raise ValueError(f"mgc.{name} is {word!r}. Give a number above 0.")
        return value

    def _factors(self, standard_density: float, speed: float) -> dict[str, float]:
        system = self.scalars.pop("units", None)
        if str(system).lower() not in ("si", "usc"):
            raise ValueError(f"mgc.units is {system!r}. Set it to 'si' or 'usc'.")
        pascal = metre = diameter = flow = watt = 1.0
        if str(system).lower() == "usc":
            pascal, metre, diameter, watt = units.PSI, units.MILE, units.INCH, units.HORSEPOWER
            flow = 1e6 * units.FOOT**3 / 86400 * standard_density
        per_unit = self.scalars.pop("is_per_unit", self.scalars.pop("per_unit", "0")).lower()
        if per_unit not in ("0", "0.0", "false", "1", "1.0", "true"):
            raise ValueError(f"mgc.is_per_unit is {per_unit!r}. Set it to 0 or 1.")
        if per_unit in ("1", "1.0", "true"):
            pascal *= self.scalar("base_pressure")
            metre *= self.scalar("base_length")
            flow *= self.scalar("base_flow", pascal / speed / flow)
            diameter, watt = 1.0, flow
        megawatt = flow * self.gas.lhv_mass
        return {
            "": 1.0,
            "pressure": pascal / PA_PER_BAR,
            "length": metre,
            "diameter": diameter,
            "flow": megawatt,
            "power": watt / 1e6,
            "price": 3600 / megawatt,
        }

    def table(self, kind: str) -> Table:
        self._tables[kind] = Table(kind, self._frames.pop(kind, pd.DataFrame()), self)
        return self._tables[kind]

    def report_unread(self, builder: NetworkBuilder) -> None:
        unread = [
            f"{column} of {kind}"
            for kind, table in self._tables.items()
            for column in table.frame
            if column not in table.read and not column.endswith(_DESCRIPTIVE)
        ]
        builder.omit("Columns that are not read", unread)
        rest = {k: frame for k, frame in self._frames.items() if len(frame) and k != "sources"}
        for kind, frame in rest.items():
            if "fr_junction" in frame:
                raise ValueError(f"the connections in mgc.{kind} are not modelled. Replace them.")
            builder.omit(f"The table {kind} is not read; its rows", frame.iloc[:, 0])
        labels = ("base_", "name", "year", "version")
        builder.omit(
            "Values that are not read", [k for k in self.scalars if not k.startswith(labels)]
        )
