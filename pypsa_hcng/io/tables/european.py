"""The pipe tables of SciGRID_gas and PyPSA-Eur, rewritten as plain columns.

Their cells hold Python lists and dictionaries, and WKT points. These are matched, never evaluated.
"""

import re

from pypsa_hcng.io.builder import NetworkBuilder
from pypsa_hcng.io.tables.cells import Cell, word
from pypsa_hcng.io.units import key

Columns = dict[str, list[Cell]]
Places = dict[str, tuple[float, float]]

_NUMBER = r"-?\d{1,20}(?:\.\d{0,30})?(?:[eE][-+]?\d{1,3})?"
_ENTRY = re.compile(rf"""["'](\w{{1,60}})["']: ?({_NUMBER}|True|False|["'\[]?)""")
_POINT = re.compile(rf"POINT ?\(({_NUMBER}) ({_NUMBER})\)")
#: Columns whose unit only the source's documentation gives.
_WITH_UNIT = {"maxcapmm3d": "p_nom [MNm3/d]", "length": "length [km]", "pnom": "p_nom [MW]"}


def _items(cell: Cell, header: str, line: int) -> list[str]:
    text = word(cell)
    items = [item.strip(" '\"") for item in text[1:-1].split(",")]
    numeric = header in ("node_id", "country_code") or all(
        re.fullmatch(_NUMBER, item) for item in items
    )
    if text[:1] + text[-1:] != "[]" or len(items) < 2 or not numeric:
        raise ValueError(f"line {line}: {header} is {text[:60]!r}. Give a list from start to end.")
    return items


def ends(cells: list[Cell], header: str, lines: list[int]) -> tuple[list[str], list[str]]:
    """The first and the last item of each list in a column."""
    lists = [_items(cell, header, line) for cell, line in zip(cells, lines, strict=True)]
    return [items[0] for items in lists], [items[-1] for items in lists]


def _scigrid(
    builder: NetworkBuilder, columns: Columns, lines: list[int], headers: dict[str, str]
) -> Places:
    places: Places = {}
    lists = {
        name: [_items(c, name, i) for c, i in zip(columns.pop(headers[k]), lines, strict=True)]
        for k, name in (("nodeid", "node_id"), ("long", "long"), ("lat", "lat"))
    }
    for port, end in (("bus0", 0), ("bus1", -1)):
        columns[port] = [nodes[end] for nodes in lists["node_id"]]
        for nodes, x, y in zip(*lists.values(), strict=True):
            places.setdefault(nodes[end], (float(x[end]), float(y[end])))
    through = [f"line {i}" for i, nodes in zip(lines, lists["node_id"], strict=True) if nodes[2:]]
    builder.omit("Nodes along a pipe are left out; it joins its first and last", through)
    if "param" in headers:
        entries = [dict(_ENTRY.findall(word(cell))) for cell in columns.pop(headers["param"])]
        for name in dict.fromkeys(name for entry in entries for name in entry):
            values = (entry.get(name, "") for entry in entries)
            columns[name] = [float(v) if re.fullmatch(_NUMBER, v) else v for v in values]
    return places


def _points(columns: Columns, lines: list[int], headers: dict[str, str]) -> Places:
    places: Places = {}
    for port, header in (("bus0", headers["point0"]), ("bus1", headers["point1"])):
        columns[port] = []
        for line, cell in zip(lines, columns.pop(header), strict=True):
            if not (point := _POINT.fullmatch(word(cell))):
                raise ValueError(f"line {line}: {header} is {cell!r}. Give 'POINT (x y)'.")
            x, y = float(point[1]), float(point[2])
            columns[port].append(name := f"{x:.6f} {y:.6f}")
            places[name] = x, y
    return places


def rewrite(builder: NetworkBuilder, columns: Columns, lines: list[int]) -> Places:
    """Give a table of either source plain columns. Return the coordinates of its nodes."""
    headers, places = {key(header): header for header in columns}, Places()
    if {"nodeid", "lat", "long"} <= headers.keys():
        places = _scigrid(builder, columns, lines, headers)
    elif {"point0", "point1"} <= headers.keys() and "bus0" not in headers:
        places = _points(columns, lines, headers)
    elif {"pnomdiameter", "bus0", "bus1"} <= headers.keys():
        builder.omit(
            "A clustered PyPSA-Eur pipe merges parallel ones but has their mean diameter, so it "
            "carries less than they do; correct the diameters before you trust the pressures"
        )
    else:
        return places
    for header in list(columns):
        # Both sources repeat a pipeline's name on each of its segments.
        renamed = "pipeline's title" if key(header) == "name" else header
        columns[_WITH_UNIT.get(key(header), renamed)] = columns.pop(header)
    return places
