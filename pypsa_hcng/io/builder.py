"""What all readers share: collect rows and remarks, then build the network in bulk."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pypsa import Network
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pypsa_hcng.inputs import edit
from pypsa_hcng.io.files import read_text
from pypsa_hcng.network import settings
from pypsa_hcng.network.attributes import HYDRAULIC, SCHEMAS
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.tables import UNLIMITED
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.gas import Gas

logger = logging.getLogger("pypsa_hcng")

META_KEY = "hcng_source"
#: PyPSA attributes that only some rows of a kind are given.
_PYPSA_DEFAULTS = {"active": True, "p_max_pu": 1.0, "marginal_cost": 0.0}
#: An imbalance of fixed flows up to this share is taken for the file's rounding.
_ROUNDING = 1e-3 * (1 + 1e-9)
#: Taking up an imbalance below this share deserves no warning.
_NEGLIGIBLE = 1e-5
#: A `p_min_pu` that forbids reverse flow through a bypass, where 0 would mean "not set".
_NO_REVERSE = -1e-12
_MOST_LINES = 12

#: The connections that count as joining their buses: "valves" adds closed valves to the open ones.
Through = Literal["open", "valves", "all"]


@contextmanager
def errors_in(path: object) -> Iterator[None]:
    """Put the file's name before any refusal, and keep a long list of faults short."""
    try:
        with np.errstate(all="ignore"):  # absurd values are refused by name later
            yield
    except MemoryError:
        raise ValueError(
            f"{path} is too large for the memory that is free. Check that it is the network file."
        ) from None
    except ValueError as error:
        lines = str(error).splitlines()
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"- and {len(lines) - _MOST_LINES} more"]
        message = "\n".join(line if len(line) < 900 else line[:900] + " ..." for line in lines)
        raise ValueError(message if str(path) in message else f"{path}: {message}") from None


def flow_limits(low: Array, high: Array, bypass: Array = False) -> dict[str, Array]:
    """A Link's attributes for flows from `low` to `high` MW. NaN is no limit."""
    unlimited = np.isnan(low) & np.isnan(high)
    low = np.maximum(np.nan_to_num(low, nan=-UNLIMITED), -UNLIMITED)
    high = np.minimum(np.nan_to_num(high, nan=UNLIMITED), UNLIMITED)
    size = np.maximum(np.abs(low), np.abs(high))
    least, most = (end / np.where(size > 0, size, 1.0) for end in (low, high))
    return {
        "p_nom": np.where(unlimited, np.nan, size),
        "p_min_pu": np.where((least == 0) & bypass, _NO_REVERSE, least),
        "p_max_pu": most,
    }


class NetworkBuilder:
    """Collects a network's rows. Values are in the package's units, and indexed by name."""

    def __init__(self, format_name: str, *files: Path) -> None:
        self.format, self.files = format_name, [file.name for file in files]
        self.title = files[0].stem if files else ""
        self.not_represented: list[str] = []
        self.assumed: list[str] = []
        self.settings: dict[str, Any] = {}
        #: The name of a plain bus with free electricity, if compressors need one.
        self.free_power = ""
        self._parts: dict[str, list[pd.DataFrame]] = defaultdict(list)

    def text(self, path: Path) -> str:
        """Read a file, and remember if its encoding had to be assumed."""
        content, warning = read_text(path)
        if warning:
            self.not_represented.append(warning)
        return content

    def omit(self, what: str, names: Iterable[Any] | None = None) -> None:
        """Record something in the file that the network leaves out or changes."""
        _remark(self.not_represented, what, names)

    def assume(self, what: str, names: Iterable[Any] | None = None) -> None:
        """Record an assumption about something that the file does not state."""
        _remark(self.assumed, what, names)

    def set_gas(self, **changes: Any) -> Gas:
        """Set the gas, and return it for converting flows."""
        self.settings |= settings.cleaned(changes)
        given = dict(self.settings)
        if isinstance(given.get("compressibility"), list):
            given["compressibility"] = tuple(given["compressibility"])
        return Gas(**given)

    def fix_compressibility(self, alpha: float, beta: float, highest: float) -> None:
        """Set the file's line Z = αp + β, which holds for its gas up to `highest` bar."""
        self.set_gas(compressibility=(float(alpha), float(beta)))
        matters = abs(alpha * highest + beta - 1) > 0.01
        (self.omit if matters else self.assume)(
            "Z is fixed at the file's, which holds for its own gas only: when you blend in "
            "hydrogen, also call n.hcng.set_gas(compressibility=None)"
        )

    def add(self, kind: str, names: Any, where: Array = True, **attrs: Any) -> None:
        """Add the rows that `where` selects. Arrays go by position, and NaN is the default."""
        frame = pd.DataFrame(
            {key: np.broadcast_to(np.asarray(v), len(names)) for key, v in attrs.items()},
            pd.Index(names, dtype=object),
        )[np.broadcast_to(np.asarray(where), len(names))]
        if len(frame):
            self._parts[kind].append(frame)

    def frame(self, kind: str) -> pd.DataFrame:
        """All rows of a kind so far. Changes to the frame go into the network."""
        parts = self._parts[kind]
        if len(parts) > 1:
            parts[:] = [pd.concat(parts)]
        return parts[0] if parts else pd.DataFrame()

    def remove(self, kind: str, where: Array) -> None:
        """Leave out the rows of a kind that `where` selects."""
        self._parts[kind] = [self.frame(kind)[~where]]

    def tighten(self, buses: Any, low: Array = np.nan, high: Array = np.nan) -> None:
        """Narrow the pressure limits of some buses. NaN leaves a limit as it is."""
        table = self.frame("GasBus")
        at = table.index.get_indexer(buses)
        for column, values, tighter in (("min", low, np.fmax), ("max", high, np.fmin)):
            limits = table[f"pressure_{column}"].to_numpy(float, copy=True)
            values = np.broadcast_to(np.asarray(values, float), len(at))
            tighter.at(limits, at[at >= 0], values[at >= 0])
            table[f"pressure_{column}"] = limits

    def add_supplies(
        self, names: Any, bus: Any, low: Array, high: Array, where: Array = True, **attrs: Any
    ) -> None:
        """Generators that feed from `low` to `high` MW. A negative feed is a withdrawal."""
        limits = flow_limits(np.asarray(low, float), np.asarray(high, float))
        limits["p_nom"] = np.nan_to_num(limits["p_nom"], nan=UNLIMITED)
        self.add("Generator", names, where, bus=bus, **limits, **attrs)

    def add_valves(
        self, names: Any, bus0: Any, bus1: Any, low: Array, high: Array, **attrs: Any
    ) -> None:
        """Open connections. One that passes gas one way only is a Regulator without a drop."""
        low, high = (np.broadcast_to(np.asarray(x, float), len(names)) for x in (low, high))
        forward, backward = (low >= 0) & (high != 0), (high <= 0) & (low != 0)
        one_way = forward | backward
        self.add(
            "Regulator",
            names,
            one_way,
            bus0=np.where(backward, bus1, bus0),
            bus1=np.where(backward, bus0, bus1),
            drop_max=0.0,
            **flow_limits(np.where(backward, -high, low), np.where(backward, -low, high)),
            **attrs,
        )
        size = np.fmin(-low, high) + 0.0
        self.add("Valve", names, ~one_way, bus0=bus0, bus1=bus1, p_nom=size, **attrs)
        self.omit(
            "Unequal flow limits for the two directions of a valve; the smaller holds both ways",
            np.asarray(names)[~one_way & (np.abs(low + high) > 0)],
        )

    def _ends(self, kinds: Iterable[str], through: Through) -> np.ndarray:
        """The positions of the two buses of each connection that counts."""
        buses = self.frame("GasBus").index
        ends = [np.zeros((0, 2), int)]
        for kind in kinds:
            if len(table := self.frame(kind)):
                used = _in_service(table) | (through == "all")
                if "open" in table and through == "open":
                    used &= table["open"].to_numpy() != 0
                ends.append(np.c_[*(buses.get_indexer(table[e][used]) for e in ("bus0", "bus1"))])
        return np.concatenate(ends)

    def _islands(self) -> pd.Series:
        """For each bus, a number that it shares with those that gas could reach from it."""
        buses = self.frame("GasBus").index
        graph = _graph(self._ends((*HYDRAULIC, "Link"), "valves"), len(buses))
        return pd.Series(connected_components(graph, directed=False)[1], buses)

    def reached(self, starts: Any, through: Through = "open") -> pd.Index:
        """The buses to which pressure passes from `starts`. A Regulator passes it forward only."""
        buses = self.frame("GasBus").index
        forward = self._ends(HYDRAULIC, through)
        two_way = [kind for kind in HYDRAULIC if kind != "Regulator" or through == "all"]
        backward = self._ends(two_way, through)[:, ::-1]
        root = len(buses)
        feeds = np.c_[np.full(len(starts), root), buses.get_indexer(starts)]
        graph = _graph(np.concatenate([forward, backward, feeds]), root + 1)
        return buses[breadth_first_order(graph.tocsr(), root, return_predecessors=False)[1:]]

    def check_names(self) -> None:
        """Refuse names that repeat, and buses that do not exist."""
        buses, faults = self.frame("GasBus").index, []
        if buses.empty:
            raise ValueError("it has no nodes. Check that it is the network file.")
        for kinds in (("GasBus",), (*HYDRAULIC, "Link"), ("Generator",), ("Load",)):
            names = pd.Index([name for kind in kinds for name in self.frame(kind).index])
            if names.has_duplicates:
                twice = format_names(names[names.duplicated()].unique())
                faults.append(f"the name {twice} is used more than once. Give each its own.")
        for kind in (*HYDRAULIC, "Link", "Generator", "Load"):
            table = self.frame(kind)
            for port in table.columns.intersection(["bus", "bus0", "bus1"]):
                faults += [
                    f"{kind} {name!r} is connected to the node {bus!r}, which is not among the "
                    "nodes. Add it, or mend the name."
                    for name, bus in table[port][~table[port].isin(buses)].items()
                ]
        refuse(faults)

    def _remove_degenerate(self) -> None:
        for kind in HYDRAULIC:
            if len(table := self.frame(kind)):
                loops = (table["bus0"] == table["bus1"]).to_numpy()
                self.omit(f"{kind}s from a node to itself are left out", table.index[loops])
                self.remove(kind, loops)
        if len(pipes := self.frame("Pipeline")):
            short = (pipes["length"] == 0).to_numpy()
            kept = pipes.columns.intersection(["bus0", "bus1", "active", "in_service", "p_nom"])
            self.add("Valve", pipes.index, short, **pipes[kept])
            self.assume("Pipes of length 0 are open Valves", pipes.index[short])
            self.remove("Pipeline", short)

    def _limit_backflow(self) -> None:
        """A file's lower flow limit may be negative where the machine passes gas one way only."""
        for kind in ("Compressor", "Regulator"):
            if "p_min_pu" in (table := self.frame(kind)):
                two_way = (table.reindex(columns=["bypass", "reversible"]) == 1).any(axis=1)
                table["p_min_pu"] = table["p_min_pu"].mask(~two_way & (table["p_min_pu"] < 0), 0.0)

    def _balance(self) -> None:
        """Where every flow is fixed, let the largest supply take up the file's rounding."""
        supplies, loads = self.frame("Generator"), self.frame("Load")
        if supplies.empty:
            return
        island = self._islands()
        pinned = supplies["p_min_pu"] == supplies["p_max_pu"]
        feeds = (supplies["p_nom"] * supplies["p_max_pu"]).where(pinned)
        feeds = supplies.get("p_set", feeds).fillna(feeds)[_in_service(supplies)]
        loads = loads[_in_service(loads)].reindex(columns=["bus", "p_set"])
        demands = dict(list(loads["p_set"].groupby(island[loads["bus"]].to_numpy())))
        machines = self.frame("Compressor").reindex(columns=["bus0", "fuel_share"])
        burning = set(island[machines["bus0"][machines["fuel_share"] > 0]])
        for number, fixed in feeds.groupby(island[supplies["bus"][feeds.index]].to_numpy()):
            taken = demands.get(number, fixed[:0])
            flows = np.r_[fixed, -taken]
            gap, size = -flows.sum(), max(flows.clip(0).sum(), (-flows).clip(0).sum())
            if fixed.isna().any() or number in burning or abs(gap) <= 1e-13 * size:
                continue
            if abs(gap) <= _ROUNDING * size and fixed.max() > abs(gap):
                largest = fixed.idxmax()
                if "p_set" in supplies:
                    supplies.loc[largest, "p_set"] += gap
                supplies.loc[largest, "p_nom"] += gap if pinned[largest] else abs(gap)
                (self.assume if abs(gap) <= _NEGLIGIBLE * size else self.omit)(
                    f"The fixed flows are out of balance by {100 * abs(gap) / size:.2g} %, so "
                    f"{largest!r} takes up this rounding, {gap:+.3g} MW"
                )
            else:
                self.omit(
                    f"The fixed supply ({fixed.sum():.6g} MW) does not meet the demand "
                    f"({taken.sum():.6g} MW), so no dispatch exists until one of these is freed",
                    fixed.index,
                )

    def build(self) -> Network:
        """The network, with the remarks in `n.meta` and in one warning."""
        self.check_names()
        self._remove_degenerate()
        self._limit_backflow()
        self._balance()
        n = Network(name=self.title or "gas network")
        edit.set_gas(n, self.settings)
        for kind in ("GasBus", *HYDRAULIC, "Link", "Generator", "Load"):
            if (table := self.frame(kind)).empty:
                continue
            columns = {c: _filled(kind, table[c]) for c in table}
            if kind in SCHEMAS:
                edit.add(n, kind, table.index, "", False, columns)
            else:
                n.add(
                    kind,
                    table.index.astype(str),
                    **{"carrier": SCHEMAS["GasBus"].carrier} | columns,
                )
        if name := self.free_power:
            n.add("Carrier", "AC")
            n.add("Bus", name, carrier="AC")
            n.add("Generator", name, bus=name, carrier="AC", p_nom=UNLIMITED)
        remarks = {"not_represented": self.not_represented, "assumed": self.assumed}
        n.meta = {**n.meta, META_KEY: {"format": self.format, "files": self.files, **remarks}}
        for title, lines, level in (
            ("not represented as in the file", self.not_represented, logging.WARNING),
            ("assumed", self.assumed, logging.INFO),
        ):
            if lines:
                listed = "".join(f"\n- {_shortened(line)}" for line in lines)
                logger.log(level, "%s, %s (see n.meta[%r]):%s", n.name, title, META_KEY, listed)
        return n


def _graph(pairs: np.ndarray, size: int) -> coo_array:
    return coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))


def _in_service(table: pd.DataFrame) -> np.ndarray:
    return (table.reindex(columns=["active", "in_service"]).to_numpy() != 0).all(axis=1)


def _remark(remarks: list[str], what: str, names: Iterable[Any] | None) -> None:
    listed = "" if names is None else ", ".join(dict.fromkeys(map(str, names)))
    remark = f"{what}: {listed}." if listed else f"{what}."
    if (listed or names is None) and remark not in remarks:
        remarks.append(remark)


def _shortened(line: str) -> str:
    return line if len(line) < 300 else f"{line[:300].rpartition(' ')[0]} ..."


def _filled(kind: str, column: pd.Series) -> np.ndarray:
    """A column with the defaults in its gaps."""
    attribute = SCHEMAS[kind].attributes.get(column.name) if kind in SCHEMAS else None
    native: dict[str, Any] = _PYPSA_DEFAULTS | {
        "p_min_pu": -1.0 if kind in ("Pipeline", "Resistor") else 0.0
    }
    native |= {"p_nom_extendable": 0.0, "p_nom_mod": 0.0, "p_nom_max": np.inf, "capital_cost": 0.0}
    native |= {"gas": "", "carrier": SCHEMAS["GasBus"].carrier}
    default = attribute.default if attribute else native.get(column.name, np.nan)
    values = np.where(column.isna(), default, column.to_numpy(object))
    if column.name == "active":
        return values.astype(bool)
    is_text = (
        attribute.is_text if attribute else str(column.name).startswith(("bus", "gas", "carrier"))
    )
    return values if is_text else values.astype(float)
