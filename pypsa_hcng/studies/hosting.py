"""How much hydrogen a gas network can take at a site."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds.pipeline import typical_sizes
from pypsa_hcng.network import labels, pypsa_compat, report, tables
from pypsa_hcng.network.errors import refuse, suggestion
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.studies import binding_limits
from pypsa_hcng.transport.streams import sheds_load

_SITE = " hosting site"
#: Shedding a MWh of load weighs as much as this many MWh of hydrogen.
_SHEDDING = 100.0


def _sites(n: Network, buses: str | Sequence[str] | None) -> pd.Index:
    static = n.c.buses.static
    known = tables.row_names(static)[tables.is_kind(static, "GasBus")].unique()
    if buses is None:
        buses = list(known)
    given = buses if pd.api.types.is_list_like(buses) else [buses]
    sites = pd.Index([str(bus) for bus in given], dtype=object, name="bus")
    faults = [
        f"buses names {bus!r}, which is no gas bus: {suggestion(bus, known)}"
        for bus in sites.difference(known)
    ]
    faults += [f"buses names {bus!r} twice: give it once." for bus in sites[sites.duplicated()]]
    refuse(faults if len(sites) else ["There is no site: give at least one gas bus."])
    return sites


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
        binding_limits.state_pressure_limits(m, view)

    return hook


def _solve(n: Network, sites: pd.Index, firm: bool, options: dict[str, Any]) -> pd.DataFrame:
    n, names = pypsa_compat.copy_without_model(n), sites + _SITE
    room = 1e3 * typical_sizes(GasNetworkView(n)).throughput
    n.add("Generator", names, bus=sites.to_numpy(), p_nom=room, h2_fraction=1.0)
    ours = {"blending": "tracked", "extra_functionality": _maximise(sites, firm, options)}
    status, condition = n.hcng.optimize(**(options | ours))
    table = pd.DataFrame(np.nan, sites, ["capacity", "energy", "h2_fraction"])
    table = table.assign(limit="", where="", when="", condition=condition)
    if status == "ok":
        view, _ = report.solved_view(n)
        rows = view.rows("Generator", names)
        injection = np.maximum(rows.result("p")[:, rows.names.get_indexer(names)], 0)
        weight, at = view.steps.weight, view.buses.names.get_indexer(sites)
        table["energy"] = (injection * weight).sum(axis=0)
        table["capacity"] = table["energy"] / weight.sum()
        table["h2_fraction"] = view.buses["h2_fraction"][:, at].max(axis=0)
        table[["limit", "where", "when"]] = binding_limits.find(view, at)
    return table


def hosting_capacity(
    n: Network, buses: str | Sequence[str] | None, *, firm: bool, together: bool, **options: Any
) -> pd.DataFrame:
    """See `n.hcng.hosting_capacity`."""
    sites = _sites(n, buses)
    faults = [
        f"{name} is {value!r}: give True or False."
        for name, value in (("firm", firm), ("together", together))
        if not isinstance(value, bool | np.bool_)
    ]
    if options.get("blending", "tracked") != "tracked":
        faults.append(f"blending is {options['blending']!r}, but hosting needs 'tracked'. Omit it.")
    refuse(faults)
    groups = [sites] if together else [sites[[i]] for i in range(len(sites))]
    return pd.concat([_solve(n, group, firm, options) for group in groups])
