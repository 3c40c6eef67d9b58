"""The scalars and tables of a MATGAS file. The text is split into values, and never run."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_EDGE = "id fr_junction to_junction"
_PIPE = f"{_EDGE} diameter length friction_factor p_min p_max status"
_COMPRESSOR = (
    f"{_EDGE} c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max "
    "outlet_p_min outlet_p_max status"
)
_POINT = "id junction_id {0}_min {0}_max {0}_nominal is_dispatchable status"
#: The format's order of columns, for a table without a header: (required, optional).
COLUMNS = {
    "junction": ("id p_min p_max p_nominal junction_type status", "pipeline_name edi_id lat lon"),
    "pipe": (_PIPE, "is_bidirectional"),
    "ne_pipe": (_PIPE, "construction_cost is_bidirectional"),
    "compressor": (_COMPRESSOR, "operating_cost directionality"),
    "ne_compressor": (_COMPRESSOR, "construction_cost operating_cost directionality"),
    "short_pipe": (f"{_EDGE} status", "is_bidirectional"),
    "valve": (f"{_EDGE} status", "flow_coefficient"),
    "resistor": (f"{_EDGE} drag diameter status", "is_bidirectional"),
    "loss_resistor": (f"{_EDGE} p_loss status", "is_bidirectional"),
    "regulator": (
        f"{_EDGE} reduction_factor_min reduction_factor_max flow_min flow_max status",
        "directionality discharge_coefficient",
    ),
    "receipt": (_POINT.format("injection"), "offer_price"),
    "delivery": (_POINT.format("withdrawal"), "bid_price"),
    "transfer": (_POINT.format("withdrawal"), "bid_price offer_price"),
}
_TOKEN = re.compile(r"""'[^']*(?:''[^']*)*'|"[^"]*"|%.*|\.\.\..*|[\[\]{};=]|[^\s,%\[\]{};=]+""")
_NAME = re.compile(r"mgc\.(\w+)")


class Content(NamedTuple):
    """A file's content as text. Tables are indexed by the line of each row."""

    scalars: dict[str, str]
    tables: dict[str, pd.DataFrame]


def _tokens(text: str) -> Iterator[tuple[int, str]]:
    """Tokens with their line. The end of a line is ";", and a comment is one token."""
    in_block = False
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip() in ("%{", "%}"):
            in_block = line.strip() == "%{"
        if in_block or re.match(r"\s*(function\b|end\b|return\b)", line):
            continue
        tokens = _TOKEN.findall(line)
        continued = bool(tokens) and tokens[-1].startswith("...")
        yield from ((number, token) for token in (tokens[:-1] if continued else [*tokens, ";"]))


def _rows(name: str, tokens: Iterator[tuple[int, str]]) -> list[tuple[int, list[str]]]:
    rows: list[tuple[int, list[str]]] = []
    row: list[str] = []
    for line, token in tokens:
        if token in (";", "]", "}"):
            rows += [(line, row)] if row else []
            row = []
            if token != ";":
                return rows
        elif token in ("=", "[", "{"):
            break
        elif not token.startswith("%"):
            row.append(token.strip("'\""))
    raise ValueError(f"the table mgc.{name} does not end. Close it with '];'.")


def _table(name: str, header: list[str], rows: list[tuple[int, list[str]]]) -> pd.DataFrame:
    header = header or " ".join(COLUMNS.get(name, ["id"])).split()
    width = max((len(row) for _, row in rows), default=0)
    for line, row in rows:
        if len(row) != width:
            raise ValueError(
                f"line {line}: this row of mgc.{name} has {len(row)} values, and another has "
                f"{width}. Give all rows the same columns, and write decimals with a point."
            )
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
    case, header, tokens = Content({}, {}), list[str](), _tokens(text)
    for line, token in tokens:
        if token.startswith("%"):
            words = re.findall(r"\w+", token)
            if token.startswith("%column_names%"):
                header = words[1:]
            elif words[:1] == ["id"] and {"p_min", "fr_junction", "junction_id"} & set(words):
                header = words
        elif token != ";":
            name = _NAME.fullmatch(token)
            sign, value = (next(tokens, (line, ""))[1] for _ in range(2))
            if name and sign == "=" and value in ("[", "{"):
                case.tables[name[1]] = _table(name[1], header, _rows(name[1], tokens))
            elif name and sign == "=" and value != ";":
                case.scalars[name[1]] = value.strip("'\"")
            else:
                raise ValueError(
                    f"line {line}: {token[:40]!r} is not part of a plain assignment to mgc. "
                    "MATLAB code is never run: write out the values that it gives."
                )
            header = []
    _join_extensions(case)
    return case


def _join_extensions(case: Content) -> None:
    """A table such as `pipe_data` holds more columns of `pipe`."""
    for name in [name for name in case.tables if name.endswith("_data")]:
        if (base := case.tables.get(name.removesuffix("_data"))) is not None:
            extra = case.tables.pop(name)
            if len(extra) != len(base):
                raise ValueError(f"mgc.{name} has {len(extra)} rows. Give it {len(base)}.")
            base[extra.columns] = extra.to_numpy()


def numbers(name: str, words: pd.Series) -> np.ndarray:
    """A column as numbers."""
    values = pd.to_numeric(words, errors="coerce").to_numpy(float)
    for line, word in words[np.isnan(values)].items():
        raise ValueError(f"line {line}: {words.name} of mgc.{name} is {word!r}. Give a number.")
    return values
