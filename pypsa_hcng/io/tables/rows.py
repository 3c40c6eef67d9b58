"""The components that tables of nodes, pipes, supplies and demands describe."""

import re

import numpy as np
import pandas as pd

from pypsa_hcng.io.builder import NetworkBuilder, flow_limits
from pypsa_hcng.io.tables.columns import Table
from pypsa_hcng.io.tables.european import Places
from pypsa_hcng.io.tables.headers import BRANCHES, FIELDS
from pypsa_hcng.io.units import ambient_pressure
from pypsa_hcng.network.tables import UNLIMITED
from pypsa_hcng.physics.gas import Gas

_PORTS = ("bus0", "bus1")
#: A held or highest pressure below this, in bar, was surely meant as gauge.
_LEAST_ABSOLUTE = 1.0 + 1e-9


def _normalised(name: str) -> str:
    """A name without the case and the zeros that editors change: "007" and "7.0" are "7"."""
    number = re.fullmatch(r"0*(\d{1,30})([.,]0*)?", name)
    return number[1] if number else name.casefold()


def _unique(table: Table, names: np.ndarray) -> np.ndarray:
    for row in np.flatnonzero((names == "") | pd.Index(names).duplicated()):
        raise table.fault(row, "name", "Give each row a name of its own.")
    return names


class RowReader:
    """Adds each table's rows to the builder."""

    def __init__(self, builder: NetworkBuilder, tables: dict[str, Table], gas: Gas) -> None:
        self.builder, self.tables, self.gas = builder, tables, gas
        self.branches = {kind: tables[kind] for kind in BRANCHES if kind in tables}
        self.ends = [t.text(t.headers[port]) for t in self.branches.values() for port in _PORTS]
        self.heights = pd.Series(dtype=float)

    def add_all(self, places: Places) -> None:
        """Add the rows of every table. `places` has coordinates for nodes that state none."""
        for kind in ("nodes", "pipes"):
            if (table := self.tables.get(kind)) is not None and not len(table):
                raise ValueError(f"{table.title} has a header but no {kind}. Add their rows.")
        self.add_nodes(places)
        self.add_branches()
        self.add_supplies_and_demands()
        self.fill_limits()

    def buses(self, table: Table, port: str) -> np.ndarray:
        """The nodes that a column names."""
        loose = pd.Series(self.heights.index, [_normalised(name) for name in self.heights.index])
        known = loose[~loose.index.duplicated(keep=False)].to_dict()
        found = table.text(table.headers[port])
        for row in np.flatnonzero(~pd.Index(found).isin(self.heights.index)):
            if _normalised(found[row]) not in known:
                raise table.fault(row, port, "There is no such node: add it, or mend the name.")
            found[row] = known[_normalised(found[row])]
        return found

    def pressure(self, table: Table, name: str, buses: np.ndarray) -> np.ndarray:
        """Absolute pressures at some buses."""
        values = table.values(name, self.gas)
        basis = table.units[name].basis if name in table.units else ""
        if basis == "gauge":
            return values + ambient_pressure(self.heights[buses].to_numpy())
        if basis == "unmarked":
            self.builder.assume(f"{table.headers[name]} of the {table.kind} is absolute")
            for row in np.flatnonzero((values < _LEAST_ABSOLUTE) & (name != "pressure_min")):
                raise table.fault(row, name, "That is below ambient: say if it is barg or bara.")
        return values

    def add_nodes(self, places: Places) -> None:
        referred = pd.Index(np.column_stack(self.ends[:2]).ravel()).append(
            [pd.Index(names) for names in self.ends[2:]]
        )
        if (table := self.tables.get("nodes")) is None:
            names = referred[referred != ""].unique()
            self.heights = pd.Series(0.0, names)
            x, y = np.reshape([places.get(name, (0, 0)) for name in names], (-1, 2)).T
            self.builder.add("GasBus", names, pressure_min=np.nan, pressure_max=np.nan, x=x, y=y)
            alike = names.map(_normalised).duplicated(keep=False)
            self.builder.omit("Nodes with nearly the same name stay apart", names[alike])
            return
        # If there is both an id and a name column, take the one that the pipes refer to.
        used = set(map(_normalised, referred))
        table.headers["name"] = max(
            table.name_headers, key=lambda h: len(used & set(map(_normalised, table.text(h))))
        )
        names = _unique(table, table.text(table.headers["name"]))
        alone = np.array([_normalised(name) not in used for name in names], bool)
        for row in np.flatnonzero(alone):
            if re.match(r"(grand )?(totals?|sum|summe)\b", names[row], re.IGNORECASE):
                raise table.fault(row, "name", "That is a sum and not a node: remove the row.")
        self.builder.omit("Nodes that nothing connects", names[alone])
        heights = table.values("elevation", self.gas)
        if not np.isnan(heights).all():
            self.builder.omit("A blank elevation is 0", names[np.isnan(heights)])
        self.heights = pd.Series(np.where(np.isnan(heights), 0.0, heights), names)
        limits = ("pressure_min", "pressure_max", "pressure_set")
        place = np.reshape([places.get(name, (0, 0)) for name in names], (-1, 2)).T
        given = np.array([table.values(axis, self.gas) for axis in "xy"])
        x, y = np.where(np.isnan(given), place, given)
        self.builder.add(
            "GasBus",
            names,
            **{name: self.pressure(table, name, names) for name in limits},
            elevation=self.heights,
            x=x,
            y=y,
        )

    def names(self, table: Table, fallback: np.ndarray) -> np.ndarray:
        """The rows' names. Without a name column they are `fallback`, with repeats numbered."""
        if not table.name_headers:
            count = pd.Series(fallback).groupby(fallback).cumcount().to_numpy()
            return fallback + np.array([f" ({i + 1})" if i else "" for i in count], dtype=object)
        table.headers["name"] = max(table.name_headers, key=lambda h: len(set(table.text(h))))
        return _unique(table, table.text(table.headers["name"]))

    def add_branches(self) -> None:
        ends = {k: [self.buses(t, port) for port in _PORTS] for k, t in self.branches.items()}
        names = {k: self.names(t, ends[k][0] + "-" + ends[k][1]) for k, t in self.branches.items()}
        clash = pd.Index(np.concatenate(list(names.values()))).has_duplicates
        for kind, table in self.branches.items():
            bus0, bus1 = ends[kind]
            fields = [name for name in FIELDS[kind] if name not in ("name", *_PORTS)]
            attrs = {name: table.values(name, self.gas) for name in fields}
            if kind == "regulators":
                attrs["pressure_set"] = self.pressure(table, "pressure_set", bus1)
            if kind == "compressors":
                most, held = attrs["ratio_max"], attrs["ratio_set"]
                attrs["ratio_max"] = np.where(np.isnan(most) & (held > 2), held, most)
                unset = np.isnan(most) & np.isnan(held)
                self.builder.assume("Without a ratio_max, it is 2", names[kind][unset])
            if kind == "pipes":
                self._as_pipes(table, attrs, names[kind], ends[kind])
            prefix = f"{kind[:-1]} " if clash else ""
            self.builder.add(BRANCHES[kind], prefix + names[kind], bus0=bus0, bus1=bus1, **attrs)

    def _as_pipes(
        self, table: Table, attrs: dict[str, np.ndarray], names: np.ndarray, ends: list[np.ndarray]
    ) -> None:
        del attrs["pressure_max"]
        used = (attrs["active"] != 0) & (attrs.get("in_service", 1) != 0)
        for buses in ends:
            limit = self.pressure(table, "pressure_max", buses)
            self.builder.tighten(buses[used], high=limit[used])
        high, share = attrs.pop("p_nom"), attrs.pop("p_min_pu")
        for row in np.flatnonzero(high < 0):
            raise table.fault(row, "p_nom", "Give a capacity of 0 or more.")
        share = np.where(attrs.pop("bidirectional") == 0, 0.0, np.nan_to_num(share, nan=-1.0))
        attrs |= {
            "length": attrs["length"] / 1000,
            "roughness": attrs["roughness"] * 1000,
            "p_nom": flow_limits(-high, high)["p_nom"],
            "p_min_pu": share,
        }
        smooth = np.isnan(attrs["roughness"]) & np.isnan(attrs["friction"])
        self.builder.assume(
            "Without a roughness or a friction, the roughness is 0.012 mm", names[smooth]
        )

    def add_supplies_and_demands(self) -> None:
        """Generators and Loads, from the nodes and from tables of their own."""
        buses = self.builder.frame("GasBus")
        buses["pressure_set"] = buses.get("pressure_set", np.nan)
        for kind in ("nodes", "supplies", "demands"):
            if (table := self.tables.get(kind)) is None:
                continue
            at = buses.index.to_numpy(object) if kind == "nodes" else self.buses(table, "bus")
            names = at if kind == "nodes" else self.names(table, at)
            taken = self.builder.frame("Load").index.union(self.builder.frame("Generator").index)
            if kind != "nodes" and taken.isin(names).any():
                names = ("supply " if kind == "supplies" else "demand ") + names
            demand = table.values("demand", self.gas)
            for row in np.flatnonzero(np.isinf(demand)):
                raise table.fault(row, "demand", "Give a finite number.")
            held = self.pressure(table, "pressure_set", at)
            if kind == "supplies":
                before = buses["pressure_set"][at].to_numpy()
                buses.loc[at[~np.isnan(held)], "pressure_set"] = held[~np.isnan(held)]
                after = buses["pressure_set"][at].to_numpy()
                for row in np.flatnonzero(np.fmax(abs(after - held), abs(before - held)) > 1e-9):
                    raise table.fault(row, "pressure_set", "Its node is held at another: keep one.")
            taking = self._supplies(table, names, at, ~np.isnan(held))
            total = np.nan_to_num(demand) + taking
            self.builder.add("Load", names, (total != 0) | (kind == "demands"), bus=at, p_set=total)
        fed = buses.index.isin(self.builder.frame("Generator").get("bus", []))
        slack = buses.index[buses["pressure_set"].notna() & ~fed].to_numpy(object)
        taken = pd.Index(slack).isin(self.builder.frame("Generator").index)
        self.builder.add_supplies(np.where(taken, slack + " held", slack), slack, 0.0, UNLIMITED)
        self.builder.assume("A held pressure without a supply has a free one", slack)

    def _supplies(
        self, table: Table, names: np.ndarray, at: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """Add the Generators. Return the least withdrawal that a negative supply stands for."""
        fixed, low, high, price = (
            table.values(name, self.gas)
            for name in ("supply", "supply_min", "supply_max", "marginal_cost")
        )
        for row in np.flatnonzero(low > high):
            raise table.fault(row, "supply_min", "That is above supply_max: swap them.")
        for row in np.flatnonzero((fixed < low) | (fixed > high) | np.isinf(fixed)):
            raise table.fault(row, "supply", "That is outside its limits: widen them.")
        # A 0 in a column that every node fills means that it has no supply.
        fixed = np.where((fixed == 0) & (table.kind == "nodes") & ~(high > 0), np.nan, fixed)
        is_fixed = ~np.isnan(fixed)
        present = (
            (table.kind == "supplies") | is_fixed | ~np.isnan(high) | (np.nan_to_num(low) != 0)
        )
        present |= (np.nan_to_num(price) != 0) & (held | ("supply_max" not in table.headers))
        taking = np.where(~is_fixed & (high < 0), -high, 0.0)
        low = np.where(np.isnan(low), np.fmin(np.fmin(fixed, high), 0), low) + taking
        default_high = np.where(is_fixed, np.fmax(fixed, 0), np.inf)
        high = np.where(np.isnan(high), default_high, high) + taking
        present &= (low != 0) | (high != 0) | (table.kind == "supplies")
        self.builder.add_supplies(names, at, low, high, present, p_set=fixed, marginal_cost=price)
        return taking

    def fill_limits(self) -> None:
        buses = self.builder.frame("GasBus")
        set_points = self.builder.frame("Regulator").get("pressure_set", [])
        pressures = [*buses["pressure_set"], *set_points, *buses["pressure_min"]]
        stated = pd.Series(pressures, dtype=float)
        top = float(np.fmax(100.0, stated.max()))
        if buses["pressure_set"].notna().any() and "compressors" not in self.tables:
            top = min(top, 2 * stated.max())
        bottom = min(1.0, ambient_pressure(self.heights.clip(upper=11_000).max()))
        for name, default in (("pressure_min", bottom), ("pressure_max", top)):
            missing = buses[name].isna()
            remark = self.builder.assume if missing.all() else self.builder.omit
            remark(f"Without a {name}, it is {default:.4g} bar", buses.index[missing])
            buses[name] = buses[name].fillna(default)
