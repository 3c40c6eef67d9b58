"""Which buses keep a gas standard or their own limits, and applying a standard to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.inputs import row_checks
from pypsa_hcng.kinds.bus import limit_of
from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import as_names, is_within, refuse, suggestion
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.physics import standards
from pypsa_hcng.physics.blends import Blends
from pypsa_hcng.physics.quality import LIMITS, MEASURES
from pypsa_hcng.physics.standards import STANDARDS, Standard
from pypsa_hcng.results.check import injections
from pypsa_hcng.results.write import current_view, read_fractions
from pypsa_hcng.transport.streams import sheds_load

_REFERENCE = "reference"
#: Margins are compared as shares of their limit, but of no less than so many tolerances.
_LEAST_SCALE = 100


def _standard(given: Any) -> tuple[Mapping[str, float], Standard | None]:
    """The limits, and the standard if they hold at reference conditions other than our own."""
    if isinstance(given, str):
        if given not in STANDARDS:
            raise ValueError(f"There is no standard {given!r}: {suggestion(given, STANDARDS)}")
        return STANDARDS[given].limits, STANDARDS[given]
    limits = dict(given) if isinstance(given, Mapping | pd.Series) else {}
    reference = limits.pop(_REFERENCE, None)
    if not limits:
        raise ValueError(
            f"standard is {given!r}: give one of {', '.join(STANDARDS)}, or limits such as "
            "{'wobbe_min': 49.0}."
        )
    faults = [
        f"The standard has {name!r}: {suggestion(name, [*LIMITS, _REFERENCE])}"
        if name not in LIMITS
        else f"The standard has {name} = {value!r}: give a number that is 0 or more."
        for name, value in limits.items()
        if name not in LIMITS or not is_within(value, 0, np.inf)
    ]
    pair = list(reference) if isinstance(reference, tuple | list) else []
    if reference is not None and not (len(pair) == 2 and all(is_within(x, 0, 25) for x in pair)):
        faults.append(
            f"The standard has reference = {reference!r}: give the combustion and the metering "
            "temperature in °C from 0 to 25, such as (15, 15)."
        )
    refuse(faults)
    refuse(row_checks.value_faults(SCHEMAS["GasBus"], limits, "The standard"))
    return limits, Standard(limits, *pair) if pair else None


def named_gas_buses(n: Network, buses: str | Sequence[str] | None) -> pd.Index:
    """The gas buses that an argument `buses` names: one, several, or by default all."""
    static = n.c.buses.static
    known = tables.row_names(static)[tables.is_kind(static, "GasBus")].unique()
    names = pd.Index(as_names(known if buses is None else buses), dtype=object, name="bus")
    faults = [
        f"buses names {bus!r}, which is no gas bus: {suggestion(bus, known)}"
        for bus in names.difference(known)
    ]
    faults += [f"buses names {bus!r} twice: give it once." for bus in names[names.duplicated()]]
    refuse(faults if len(names) else ["There is no site: give at least one gas bus."])
    return names


def set_limits(n: Network, standard: Any, buses: str | Sequence[str] | None) -> pd.Series:
    """See `n.hcng.set_limits`."""
    gas, (limits, stated) = GasNetworkView(n).gas, _standard(standard)
    names, static = named_gas_buses(n, buses), n.c.buses.static
    if stated is not None:
        limits = standards.converted(Blends(gas, further=list(gas.gases)), stated)
    own = gas.natural_gas.get("hydrogen", 0.0)  # a bus's limits count the hydrogen beyond this
    if own > limits.get("h2_max", 1.0):
        raise ValueError(
            f"The natural gas holds {own:g} of hydrogen itself, above the standard's h2_max. "
            "Change it with n.hcng.set_gas, or name that gas with n.hcng.add_gas."
        )
    beyond = {x: max(limits[x] - own, 0) / (1 - own) for x in limits if "h2" in x and own < 1}
    limits = {**limits, **beyond}
    chosen = tables.row_names(static).isin(names)
    with tables.transaction(n):
        for name, level in limits.items():
            tables.write(n, "Bus", chosen, name, float(level))
            if (series := n.c.buses.dynamic.get(name)) is not None:
                n.c.buses.dynamic[name] = series.drop(columns=static.index[chosen], errors="ignore")
        refuse(row_checks.row_faults(n, SCHEMAS["GasBus"], names))
    return pd.Series(limits, dtype=float)


def _served(view: GasNetworkView) -> np.ndarray:
    """The MW that leave the network at each gas bus, less the load that is shed."""
    generators = view.rows("Generator")
    shed = generators.result("p") * generators["sign"] * sheds_load(generators) * generators.active
    return np.maximum(injections(view)[1] - view.at_buses(shed, generators.bus("bus")), 0)


def compliance(n: Network, standard: Any) -> pd.DataFrame:
    """See `n.hcng.compliance`."""
    limits, stated = (None, None) if standard is None else _standard(standard)
    view = current_view(n)
    buses, steps, fractions = view.buses, view.steps, read_fractions(view.buses)
    local = view.blends.quality(fractions)
    if stated is not None:
        local = standards.at_reference(view.blends, fractions, stated)
    names, level = np.array(list(LIMITS), object), np.array([limit_of(buses, x) for x in LIMITS])
    if limits is not None:
        own = view.gas.natural_gas.get("hydrogen", 0.0) * (1 - fractions.sum(axis=0))
        local = local._replace(h2=local.h2 + own)
        level[:] = np.reshape([limits.get(name, np.nan) for name in names], (-1, 1, 1))
    margin = -np.array([local.excess(name, own) for name, own in zip(names, level, strict=True)])
    allowed = np.reshape([MEASURES[LIMITS[name][0]].tolerance for name in names], (-1, 1, 1))
    broken, scale = margin < -allowed, np.maximum(level, _LEAST_SCALE * allowed)
    # A limit that is broken is worse than any that is kept.
    rank = np.nan_to_num(margin / scale, nan=np.inf) - broken
    which, step = np.divmod(rank.reshape(-1, len(buses)).argmin(axis=0), steps.size)
    worst, outside = (which, step, np.arange(len(buses))), broken.any(axis=0)
    sign, limited = np.array([LIMITS[name][1] for name in names[which]]), ~np.isnan(level[worst])
    hours = outside * steps.generation_hours * steps.probability
    columns = {
        "ok": ~outside.any(axis=0),
        "limit": np.where(limited, names[which], ""),
        "margin": margin[worst],
        "value": level[worst] - sign * margin[worst],
        "when": np.where(limited, [steps.label(each) for each in step], ""),
        "hours": hours.sum(axis=0),
        "energy": (hours * _served(view)).sum(axis=0),
    }
    return pd.DataFrame(columns, buses.names.rename("bus"))
