"""What crosses the seam between two windows, and what cannot."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.storage import OPEN_END
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linopy_bridge import solution
from pypsa_hcng.numerics.programme import LinearTerm, grouped
from pypsa_hcng.results import write
from pypsa_hcng.solve.request import Request
from pypsa_hcng.solve.rolling.coarse import Guide, miss_price, storage_rows

#: Just before a target or the end, missing a level costs this many times as much.
_URGENCY = 100.0
#: "Component column" patterns of what cannot cross a seam, with the reason and another mend.
_WHOLE_HORIZON = (
    (
        r".*_nom_extendable",
        "each window would choose its own capacity",
        "call n.optimize.fix_optimal_capacities() first",
    ),
    (r".* e_sum_(min|max)", "e_sum_min and e_sum_max would hold in each window", "remove them"),
    (r".* delay\d*", "a delay would not cross from one window to the next", "set it to 0"),
    (r".* maintainable", "it would be maintained in each window", "give its outage in p_max_pu"),
    (r"Stor.* co2_price", "co2_price rests on the whole horizon's stock", "use marginal_cost"),
)


def faults(request: Request) -> Iterator[str]:
    """What spans the horizon, and would silently hold once in every window."""
    n, mend = request.n, "Solve all snapshots at once with n.hcng.optimize"
    if request.by_period:
        yield f"Rolling windows cannot be combined with investment periods. {mend}."
    if n.has_risk_preference:
        yield f"Rolling windows cannot be combined with a risk preference. {mend}."
    for c in n.components:
        active, names = tables.numbers(c.static, "active", 1) > 0, tables.row_names(c.static)
        for column in c.static.columns.union([*c.dynamic], sort=False):
            for pattern, why, instead in _WHOLE_HORIZON:
                if re.fullmatch(pattern, f"{c.name} {column}"):
                    values = tables.dense(n, c.name, column, c.static.index).to_numpy()
                    used = np.isfinite(values) & ((values != 0) | column.startswith("e_sum"))
                    if (wrong := active & used.any(axis=0)).any():
                        who = f"{c.name} {format_names(names[wrong].unique())}"
                        yield f"{who}: {why}. {mend}, or {instead}."
    limits = n.c.global_constraints.static
    if (wrong := limits.type.isin(["primary_energy", "operational_limit"]).to_numpy()).any():
        yield (
            f"GlobalConstraint {format_names(tables.row_names(limits)[wrong].unique())} would "
            f"hold in each window. {mend}, or replace it with a price such as co2_price."
        )


def gas_after(request: Request, position: int) -> dict[str, Any]:
    """The options that continue from the results of one of the network's snapshots."""
    n, options = request.n, request.options
    start: dict[str, Any] = {}
    if options.linepack != "steady" and "pressure" in n.c.buses.dynamic:
        start["initial_pressure"] = n.c.buses.dynamic["pressure"].iloc[position].dropna()
        start["restore"] = False
    if options.blending == "tracked":
        start["initial_h2_fraction"] = write.handover(n, n.snapshots[position])
    return start


@contextmanager
def storage_handed_on(part: Request, ends: dict[str, np.ndarray], first: bool) -> Iterator[None]:
    """Start each storage where it was before the window, and restore its inputs afterwards.

    In the `first` window, one that is cyclic starts at its level in `ends`, by table row.
    """
    n, view, saved = part.n, part.view(), []
    start, hours = view.steps.positions[0], view.steps.hours[0]
    try:
        for component, end in ends.items():
            rows, names = storage_rows(view, component), tables.STORAGE[component]
            columns = [names.initial, names.cyclic, "level_start", OPEN_END]
            columns += [tables.LAST_DERIVED + column for column in columns[:2]]
            saved.append((n.c[component], columns, rows.table.filter(columns).copy()))
            ours = tables.is_kind(rows.table, "HydrogenStorage")[rows.places]
            moved = (rows.native(names.cyclic) > 0) | (not first)
            before = end if first else rows.values(names.level, [start - 1], 0.0)[0]
            kept = (1 - rows.values("standing_loss", [start])[0]) ** hours
            rows.write(names.initial, before * kept, moved & ~ours)  # PyPSA spares it the loss
            rows.write(names.cyclic, False, ~ours)
            if ours.any():
                share = before / np.maximum(rows.native("p_nom"), 1e-300)
                limits = rows.native("level_min", 0), rows.native("max_hours")
                rows.write("level_start", np.clip(share, *limits), moved & ours)
                rows.write(OPEN_END, 1.0, ours)
        yield
    finally:
        for c, columns, old in saved:
            c.static = c.static.drop(columns=columns, errors="ignore").assign(**old)[
                [name for name in c.static if name in old or name not in columns]
            ]


@dataclass
class WindowEnd:
    """A hook that steers a window's last levels, and then calls the user's own."""

    part: Request
    guides: dict[str, Guide]
    #: The positions, among all snapshots to solve, of the window's last one and of the next's.
    last: int
    following: int
    #: The network's line pack Stores at the end of the first window, by table row.
    linepack: np.ndarray | None = None
    #: Whether line pack may miss its end at a price.
    lenient: bool = False
    _penalties: list[tuple[Array, np.ndarray]] = field(default_factory=list)

    def _aim(
        self, name: str, terms: list[LinearTerm], level: Array, price: Array, where: Array
    ) -> None:
        """Let a sum be at a level, or miss it at a price if that is finite."""
        m, shape = self.part.n.model, np.shape(level)
        most = np.broadcast_to(np.where(np.isfinite(price) & where, np.inf, 0.0), (2, *shape))
        miss, price = (
            labels.add_variable(m, f"{name}_miss", 0.0, most),
            np.nan_to_num(price, posinf=0),
        )
        labels.add_rows(m, name, [*terms, (1.0, miss[0]), (-1.0, miss[1])], "=", level, where)
        labels.add_cost(m, price, miss)
        self._penalties.append((price, miss))

    def _steer_storage(self, view: GasNetworkView, component: str, guide: Guide) -> None:
        rows, shape = storage_rows(view, component), (view.steps.repeats, -1)
        level = labels.of(view.n.model, rows, tables.STORAGE[component].level)[view.steps.last]
        price, wanted = guide.price[self.last], level >= 0
        if self.last == self.following:  # the last window
            price, wanted = np.inf + price, wanted & guide.closes.reshape(shape)
        else:
            ends_next = guide.closes & (self.following == len(guide.level) - 1)
            urgent = guide.target[self.last + 1 : self.following + 1].any(axis=0) | ends_next
            price = price * np.where(urgent, _URGENCY, 1.0)
        aim = guide.level[self.last].reshape(shape)
        self._aim(f"{component}_end", [(1.0, level)], aim, price.reshape(shape), wanted)

    def _steer_linepack(self, view: GasNetworkView, held: np.ndarray) -> None:
        stores, bus = companions.of(view.buses, companions.LINEPACK)
        if not len(stores):
            return
        island = np.unique(view.groups(*HYDRAULIC, outages=False)[bus], return_inverse=True)[1]
        last = labels.of(view.n.model, stores, "e")[view.steps.last]
        totals = np.array([np.bincount(island, x) for x in held[stores.places].reshape(last.shape)])
        price = np.inf
        if self.lenient:
            prices = view.n.c.buses.dynamic["marginal_price"].to_numpy(float)
            at_gas = np.nanmax(view.buses.values("marginal_price", fill=0.0), initial=0)
            price = (
                miss_price(at_gas, prices) * (view.steps.weight / view.steps.hours)[view.steps.last]
            )
        self._aim("linepack_end", grouped(island, 1.0, last), totals, price, True)

    def __call__(self, n: Network, snapshots: pd.Index) -> None:
        view = self.part.view()
        self._penalties.clear()
        for component, guide in self.guides.items():
            self._steer_storage(view, component, guide)
        if self.linepack is not None:
            self._steer_linepack(view, self.linepack)
        if self.part.hook is not None:
            self.part.hook(n, snapshots)

    def request(self) -> Request:
        """The window's request, with this hook."""
        return replace(self.part, hook=self)

    def penalty(self) -> float:
        """The part of the solved window's objective that is no real cost."""
        x = solution(self.part.n.model)
        return float(sum((price * x[miss]).sum() for price, miss in self._penalties))
