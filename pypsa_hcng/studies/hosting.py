"""How much hydrogen a gas network can take at a site, and which limit holds it back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from linopy import Model
from pypsa import Network
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from pypsa_hcng.kinds.bus import limit_of
from pypsa_hcng.kinds.pipeline import geometry_of, typical_sizes
from pypsa_hcng.model.quality import shadow_prices
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.errors import refuse
from pypsa_hcng.network.report import solved_view
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.numerics import deadline
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.quality import LIMITS, MEASURES
from pypsa_hcng.results.write import read_fractions, read_shares
from pypsa_hcng.solve.optimize import Dispatch
from pypsa_hcng.solve.pipeline import quiet, time_limit_faults
from pypsa_hcng.solve.request import build_model, request_of
from pypsa_hcng.studies.compliance import named_gas_buses
from pypsa_hcng.transport.nodes import Nodes
from pypsa_hcng.transport.streams import sheds_load

#: A limit counts if widening it by 1 % would gain this many per cent of hydrogen.
_NOTICEABLE = 1e-3


def state_pressure_limits(m: Model, view: GasNetworkView) -> None:
    """Repeat the bounds on pressure as rows, which have shadow prices."""
    pressure = labels.variable(m, "Bus-pressure", view.steps, view.buses.names)
    for name, sign, bound in zip(("min", "max"), (">=", "<="), view.pressure_bounds, strict=True):
        labels.add_rows(m, f"pressure_{name}", [(1.0, pressure)], sign, bound)


def _table(limit: str, rows: Rows, worth: np.ndarray, level: Array) -> pd.DataFrame:
    """One line a row. `worth` is (step, row): shadow price times limit, over the hydrogen hosted.

    Limits of one `level` stand in for each other, so their shadow prices fall among them by chance.
    """
    bus = np.arange(len(rows)) if rows.component == "Bus" else rows.bus("bus0")
    columns = {"where": rows.names, "step": worth.argmax(axis=0), "worth": worth.sum(axis=0)}
    return pd.DataFrame(columns).assign(limit=limit, bus=bus, level=level)


def _quality(view: GasNetworkView, hosted: float) -> pd.DataFrame:
    fraction, parts = view.buses["h2_fraction"], []
    size = np.maximum(view.gas.energy_share(fraction), 0.01) / hosted
    # Where further gases arrive, a limit has no shadow price. Those that are reached count as 1.
    fractions = read_fractions(view.buses)
    local, mixed = view.blends.quality(fractions), (fractions[1:] > 0).any(axis=0)
    for name, (measure, _) in LIMITS.items():
        reached = local.excess(name, limit_of(view.buses, name)) > -MEASURES[measure].tolerance
        worth = np.where(mixed, reached, shadow_prices(view.n.model, name, fraction.shape) * size)
        level = np.take_along_axis(fraction, worth.argmax(axis=0)[None], axis=0)[0]
        parts.append(_table(name, view.buses, worth, level.round(4)))
    return pd.concat(parts)


def _velocity(view: GasNetworkView) -> pd.DataFrame:
    """Velocity limits have no shadow price in the results; those that are reached count as 1."""
    pipes, nodes = view.pipes, Nodes(view)
    pressure = np.minimum(*(view.buses["pressure"][:, pipes.bus(end)] for end in ("bus0", "bus1")))
    fluid = nodes.blends(nodes.pipe_shares(read_shares(nodes)))
    most = laws.flow_at_velocity(pressure, pipes["velocity_max"], geometry_of(pipes), fluid)
    return _table("velocity_max", pipes, 1.0 * (np.abs(pipes.result("p0")) > 0.999 * most), 0)


def _hydraulic(view: GasNetworkView, hosted: float) -> pd.DataFrame:
    constraints, buses, edges = view.n.model.constraints, view.buses, view.kind(*HYDRAULIC)
    size, parts = buses["pressure"] * np.isnan(view.pressure_held) / hosted, []
    for name in ("pressure_min", "pressure_max"):
        price = np.abs(constraints[f"HCNG-{name}"].dual.values).reshape(size.shape)
        parts.append(_table(name, buses, price * size, 0))
    for name in ("Link-fix-p-lower", "Link-fix-p-upper"):
        if name in constraints and len(edges):
            rows = constraints[name]
            where = labels.positions(rows.data, view.steps, edges.names)
            price = np.append(np.nan_to_num(rows.dual.transpose(*rows.rhs.dims).values), 0.0)[where]
            parts.append(_table("p_nom", edges, np.abs(price * edges.result("p0")) / hosted, 1))
    return pd.concat(parts)


def _hops(view: GasNetworkView, sites: np.ndarray) -> np.ndarray:
    """(site, gas bus): how many pipes or stations lie between."""
    edges, size = view.kind(*HYDRAULIC), len(view.buses)
    ends = tuple(edges.bus(end)[edges.active.any(axis=0)] for end in ("bus0", "bus1"))
    graph = coo_array((np.ones(len(ends[0])), ends), (size, size)).tocsr()
    return shortest_path(graph, directed=False, unweighted=True, indices=sites)


def find(view: GasNetworkView, sites: np.ndarray) -> list[tuple[str, str, str]]:
    """For each site, by position among the gas buses: the limit, its component and its snapshot.

    Gas quality comes first, since pressures then only decide how much gas there is to dilute with.
    Of the limits at the level that is worth most, the nearest is named. With several sites, it is
    the nearest of any level.
    """
    hosted = max(abs(float(view.n.model.objective.value)), 1e-9)
    tiers = _quality(view, hosted), _velocity(view), _hydraulic(view, hosted)
    found = [("demand", "", "")] * len(sites)
    for site, hops in enumerate(_hops(view, sites)):
        for tier in tiers:
            table = tier.assign(hops=hops[tier["bus"].to_numpy(int)])
            table = table[(table["worth"] > _NOTICEABLE) & np.isfinite(table["hops"])]
            if len(table):
                if len(sites) == 1:
                    table = table[table["level"] == table.groupby("level")["worth"].sum().idxmax()]
                best = table.sort_values(["hops", "worth"], ascending=[True, False]).iloc[0]
                found[site] = best["limit"], best["where"], view.steps.label(best["step"])
                break
    return found


_SITE = " hosting site"
#: Shedding a MWh of load weighs as much as this many MWh of hydrogen.
_SHEDDING = 100.0


def _maximise(sites: pd.Index, firm: bool, options: dict[str, Any]) -> Callable:
    """The hook that makes the sites' hydrogen the objective, after the user's own hook."""

    def hook(n: Network, snapshots: pd.Index) -> None:
        if options.get("extra_functionality") is not None:
            options["extra_functionality"](n, snapshots)
        m, view = (
            n.model,
            GasNetworkView(n, snapshots, bool(options.get("multi_investment_periods"))),
        )
        steps, generators = view.steps, view.rows("Generator")
        injection = labels.variable(m, "Generator-p", steps, sites + _SITE)
        if firm and steps.size > 1:
            labels.add_rows(m, "firm", [(1.0, injection[1:]), (-1.0, injection[:-1])], "=", 0.0)
        shed = labels.variable(m, "Generator-p", steps, generators.names)
        price = _SHEDDING * sheds_load(generators) * np.abs(generators["sign"])
        weights = np.hstack([np.full(injection.shape, -1.0), price]) * steps.weight
        terms = weights.reshape(1, -1), np.hstack([injection, shed]).reshape(1, -1)
        m.add_objective(expression(m, *terms, "hosted").sum(), overwrite=True)
        state_pressure_limits(m, view)

    return hook


class _Study:
    """One model with an injection at every site. Each solve lets some of them run."""

    def __init__(self, n: Network, sites: pd.Index, firm: bool, options: dict[str, Any]) -> None:
        self.n = n = pypsa_compat.copy_without_model(n)
        self.names, self.room = sites + _SITE, 1e3 * typical_sizes(GasNetworkView(n)).throughput
        n.add("Generator", self.names, bus=sites.to_numpy(), p_nom=self.room, h2_fraction=1.0)
        ours = {"blending": "tracked", "extra_functionality": _maximise(sites, firm, options)}
        arguments = {key: value for key, value in options.items() if key != "snapshots"} | ours
        request = request_of(n, options.get("snapshots"), arguments)
        with quiet():
            model = build_model(request, request.prepare(), {})
        self.steps = model.view.steps
        self.request = replace(request, model=model, hook=None, wants_bound=True, starts={})

    def solve(self, table: pd.DataFrame) -> None:
        """Fill in the table of some sites, which inject together."""
        n, names = self.n, table.index + _SITE
        most = self.room * self.names.isin(names)
        labels.set_rhs(n.model, "Generator-fix-p-upper", self.steps, self.names, most)
        dispatch = Dispatch(self.request)
        status, table["condition"] = dispatch.run()
        self.request.warn = False
        if status == "ok":
            view, _ = solved_view(n)
            rows = view.rows("Generator", names)
            injection = np.maximum(rows.result("p")[:, rows.names.get_indexer(names)], 0)
            weight, at = view.steps.weight, view.buses.names.get_indexer(table.index)
            table["energy"] = (injection * weight).sum(axis=0)
            table["capacity"] = table["energy"] / weight.sum()
            # The objective is the shed load, at its weight, less the hydrogen.
            unproved = n.objective - dispatch.report.bound
            table["upper_bound"] = (table["energy"].sum() + unproved) / weight.sum()
            table["h2_fraction"] = view.buses["h2_fraction"][:, at].max(axis=0)
            table[["limit", "where", "when"]] = find(view, at)


def hosting_capacity(
    n: Network, buses: str | Sequence[str] | None, *, firm: bool, together: bool, **options: Any
) -> pd.DataFrame:
    """See `n.hcng.hosting_capacity`."""
    sites = named_gas_buses(n, buses)
    faults = [
        f"{name} is {value!r}: give True or False."
        for name, value in (("firm", firm), ("together", together))
        if not isinstance(value, bool | np.bool_)
    ]
    if options.get("blending", "tracked") != "tracked":
        faults.append(f"blending is {options['blending']!r}, but hosting needs 'tracked'. Omit it.")
    solver_options = dict(options.get("solver_options") or {})
    limits = options.pop("time_limit", None), solver_options.pop("time_limit", None)
    time_limit = limits[limits[0] is None]
    options |= {"solver_options": solver_options} if "solver_options" in options else {}
    refuse(faults + time_limit_faults(time_limit))
    table = pd.DataFrame(np.nan, sites, ["capacity", "energy", "h2_fraction"])
    table = table.assign(limit="", where="", when="", condition="time_limit", upper_bound=np.nan)
    parts = [table] if together else [table.iloc[[i]].copy() for i in range(len(sites))]
    with deadline.within(time_limit):
        study = None if deadline.passed() else _Study(n, sites, firm, options)
        for part in parts:
            if study and not deadline.passed():
                study.solve(part)
    return pd.concat(parts)
