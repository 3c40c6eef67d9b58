"""How much hydrogen a gas network can take at a site."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.errors import refuse, suggestion
from pypsa_hcng.network.scales import scales_of
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics.linopy_bridge import expression
from pypsa_hcng.solve import pipeline
from pypsa_hcng.studies import binding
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


def _copy(n: Network) -> Network:
    """A copy without the model of an earlier solve, which cannot be copied."""
    model, n._model = n._model, None
    try:
        return n.copy()
    finally:
        n._model = model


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
        binding.state_pressure_limits(m, view)

    return hook


def _solve(n: Network, sites: pd.Index, firm: bool, options: dict[str, Any]) -> pd.DataFrame:
    n, names = _copy(n), sites + _SITE
    room = 1e3 * scales_of(GasNetworkView(n)).throughput
    n.add("Generator", names, bus=sites.to_numpy(), p_nom=room, h2_fraction=1.0)
    ours = {"blending": "tracked", "extra_functionality": _maximise(sites, firm, options)}
    status, condition = n.hcng.optimize(**(options | ours))
    table = pd.DataFrame(np.nan, sites, ["capacity", "energy", "h2_fraction"])
    table = table.assign(limit="", where="", when="", condition=condition)
    if status == "ok":
        view, _ = pipeline.solved_view(n)
        rows = view.rows("Generator", names)
        injection = np.maximum(rows.result("p")[:, rows.names.get_indexer(names)], 0)
        weight, at = view.steps.weight, view.buses.names.get_indexer(sites)
        table["energy"] = (injection * weight).sum(axis=0)
        table["capacity"] = table["energy"] / weight.sum()
        table["h2_fraction"] = view.buses["h2_fraction"][:, at].max(axis=0)
        table[["limit", "where", "when"]] = binding.binding_limits(view, at)
    return table


def hosting_capacity(
    n: Network,
    buses: str | Sequence[str] | None = None,
    *,
    firm: bool = True,
    together: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Find how much hydrogen each site can inject within all limits, and which limit binds.

    Each site is a solve with tracked blending on a copy of the network. Costs play no part: every
    supply, compressor, store and power plant runs so as to take the most hydrogen, and existing
    injections give way unless `p_set` or `p_min_pu` holds them. No load is shed for it. The result
    is a local optimum, so the true capacity is at least this much.

    Parameters
    ----------
    buses
        The gas buses at which to inject. By default, every one.
    firm
        Inject at one rate in every snapshot. If False the rate may vary, for the most energy.
    together
        Let all sites inject at once, for the greatest sum. How they share it may not be unique.
        By default each site is alone.
    **options
        Passed to `n.hcng.optimize`, such as `snapshots` or `linepack`.

    Returns
    -------
    pandas.DataFrame
        One row a site.

        - `capacity`: the injection in MW; its mean if it is not firm.
        - `energy`: MWh over the snapshots, by their objective weightings.
        - `h2_fraction`: the richest blend at the site, by volume.
        - `limit`, `where`, `when`: the limit whose widening would gain most, the component that
          has it, and the snapshot. `limit` is an attribute such as "h2_max", "wobbe_min",
          "pressure_max" or "p_nom", or "demand" if hydrogen meets all that it can reach.
        - `condition`: "optimal", or why the solve failed; the figures are then NaN.

    Examples
    --------
    >>> n.hcng.hosting_capacity(["Namur", "Gent"])  # doctest: +SKIP
    """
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
