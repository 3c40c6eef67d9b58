"""Putting gas plants that are Generators on the gas network."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import derived, edit, row_checks
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import CONVERTED, GENERATOR, SCHEMAS
from pypsa_hcng.network.errors import format_names, refuse, suggestion

logger = logging.getLogger("pypsa_hcng")

#: A Generator's attribute times its efficiency to this exponent is the Link's, which is in fuel.
_TO_FUEL = {
    **dict.fromkeys(("p_nom_mod", "p_nom_min", "p_nom_max", "p_nom_set", "p_init", "p_set"), -1),
    **dict.fromkeys(("capital_cost", "overnight_cost", "fom_cost", "marginal_cost"), 1),
    "marginal_cost_quadratic": 2,
}
_RAMPS = ("ramp_limit_up", "ramp_limit_down")


def _fuel_cost(n: Network, names: pd.Index, given: Any) -> pd.DataFrame:
    """The fuel price as a (snapshot, generator) frame; NaN where it is missing or no number."""
    try:
        if isinstance(given, pd.DataFrame):
            return given.rename(columns=str).reindex(n.snapshots, columns=names).astype(float)
        if isinstance(given, pd.Series) and given.index.equals(n.snapshots):
            values = given.to_numpy(float)[:, None]
        elif isinstance(given, Mapping | pd.Series):
            values = pd.Series(given, dtype=float).rename(str).reindex(names).to_numpy()
        else:
            values = np.array(float(given))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    return pd.DataFrame(np.broadcast_to(values, (len(n.snapshots), len(names))), n.snapshots, names)


def _unconvertible(n: Network, names: pd.Index, fuel: pd.DataFrame) -> Iterator[tuple[Any, str]]:
    """Masks of the generators that cannot be converted, each with its message."""
    static = n.c.generators.static.loc[names]

    def dense(column: str) -> pd.DataFrame:
        return tables.dense(n, "Generator", column, names)

    efficiency = dense("efficiency")
    yield (
        ~np.isfinite(fuel).all(),
        "fuel_cost has no value for it. Give a price per MWh of fuel: one number, one for each "
        "generator, or a series over all snapshots.",
    )
    yield ~((efficiency > 0) & (efficiency <= 1)).all(), "give it an efficiency above 0, up to 1."
    yield (
        (static["sign"] != 1) | (dense("p_min_pu") < 0).any(),
        "it would make gas from power. Give it sign 1 and a p_min_pu of at least 0.",
    )
    ramps = [
        dense(c).notna().any() for c in (*_RAMPS, "ramp_limit_start_up", "ramp_limit_shut_down")
    ]
    yield (
        (efficiency.nunique() > 1) & np.any(ramps, axis=0),
        "a Link's ramps are in fuel, so they need a constant efficiency. Drop one of the two.",
    )
    for column, curves in n.c.generators.piecewise.items():
        curved = names.isin(curves.columns.get_level_values(0))
        yield curved, f"a piecewise {column} cannot be converted. Give a constant or a series."
    yield (dense("co2_price") > 0).any(), "move its co2_price to the Generator that supplies gas."
    yield (dense("curtailment_cost") > 0).any(), "a turbine has no curtailment_cost. Set it to 0."
    taken = names.isin(n.c.links.static.index)
    yield taken, "a Link has this name, which the turbine needs. Rename one of them."


def _faults(n: Network, gas_bus: pd.Series, fuel: pd.DataFrame) -> Iterator[str]:
    generators, buses = n.c.generators.static, n.c.buses.static.index
    for name, bus in gas_bus.items():
        if name not in generators.index:
            yield f"There is no Generator {name!r}: {suggestion(name, generators.index)}"
        elif bus not in buses:
            yield (
                f"Generator {name!r}: its gas bus {bus!r} does not exist. Add it first with "
                "n.hcng.add('GasBus', ...)."
            )
        elif bus == generators.bus[name]:
            yield f"Generator {name!r}: {bus!r} is its own bus. Name the bus that supplies its gas."
    names = gas_bus.index[gas_bus.index.isin(generators.index)]
    for wrong, message in _unconvertible(n, names, fuel[names]):
        yield from (f"Generator {name!r}: {message}" for name in names[np.asarray(wrong, bool)])


def _copy_rest(n: Network, names: pd.Index, efficiency: pd.DataFrame, fuel: pd.DataFrame) -> None:
    """Copy each further attribute of the Generators to the Links of the same names."""
    generators, defaults = n.c.generators, n.c.links.defaults
    rated, hours = efficiency.min(), n.snapshot_weightings.stores
    shared = defaults.index[defaults.status.str.startswith("Input")]
    own = generators.static.columns.difference([*generators.defaults.index, *defaults.index])
    own = own.difference([*GENERATOR.attributes, *SCHEMAS["GasTurbine"].attributes])
    for column in (*shared.intersection(generators.static.columns), *own, "e_sum_min", "e_sum_max"):
        power = _TO_FUEL.get(column, 0)
        if column in ("carrier", "p_nom", "efficiency"):
            continue
        if column not in shared or not defaults.varying[column]:
            values = generators.static.loc[names, column]
            tables.assign(n, "Link", column, values * rated**power if power else values)
            continue
        frame = tables.dense(n, "Generator", column, names) * efficiency**power
        if column == "marginal_cost":
            frame -= fuel
        elif column in ("p_min_pu", "p_max_pu"):
            frame *= rated / efficiency
        elif column in _RAMPS and hours.nunique() == 1:
            hourly = frame.iloc[0].where(frame.nunique(dropna=False) == 1) / hours.iloc[0]
            tables.assign(n, "Link", SCHEMAS["GasTurbine"].attributes[column].column, hourly)
        tables.write_dense(n, "Link", column, frame)


def connect_generators(
    n: Network,
    gas_buses: Mapping[str, str] | pd.Series,
    *,
    fuel_cost: float | Mapping[str, float] | pd.Series | pd.DataFrame,
) -> pd.Index:
    """See `n.hcng.connect_generators`."""
    refuse(row_checks.scenario_faults(n, "connect_generators"))
    if not isinstance(gas_buses, Mapping | pd.Series):
        raise ValueError(f"gas_buses is {gas_buses!r}: give a dict of {{generator: gas bus}}.")
    gas_bus = pd.Series({str(k): str(v) for k, v in gas_buses.items()}, dtype=object)
    names = gas_bus.index.rename("name")
    if names.empty:
        return names
    fuel = _fuel_cost(n, names, fuel_cost)
    refuse(list(_faults(n, gas_bus, fuel)))
    static = n.c.generators.static.loc[names]
    efficiency = tables.dense(n, "Generator", "efficiency", names)
    rated, steady = efficiency.min(), efficiency.nunique() == 1
    with tables.transaction(n):
        attrs = {
            "bus0": gas_bus,
            "bus1": static["bus"],
            "efficiency": rated,
            "p_nom": static["p_nom"] / rated,
            "carrier": static["carrier"].replace("", SCHEMAS["GasTurbine"].carrier),
        }
        edit.add(n, "GasTurbine", names, "", False, attrs)
        _copy_rest(n, names, efficiency, fuel)
        tables.assign(n, "Link", CONVERTED, pd.Series(1.0, names))
        tables.assign(n, "Link", "p_nom_el", static["p_nom"].where(steady))
        if not steady.all():
            tables.write_series(n, "Link", "efficiency", efficiency.loc[:, ~steady])
        n.remove("Generator", names)
        refuse(row_checks.row_faults(n, SCHEMAS["GasTurbine"], names))
        derived.refresh(n)
    for odd, message in (
        (rated == 1, "its efficiency is 1, so it burns one MWh of gas for each MWh of power."),
        (
            (tables.dense(n, "Link", "marginal_cost", names) < -1e-9).any(),
            "fuel_cost exceeds its marginal_cost per MWh of fuel, which is now negative.",
        ),
    ):
        if odd.any():
            logger.warning("GasTurbine %s: %s", format_names(names[odd.to_numpy()]), message)
    return names
