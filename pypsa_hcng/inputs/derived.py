"""PyPSA columns that follow from our attributes and from the gas.

Keeping them current makes a plain `n.optimize()` a sound transport model of the same network.
"""

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.emissions import ports
from pypsa_hcng.kinds import companions
from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import SCHEMAS, STATION
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Gas

#: Stands for "no limit" in a capacity, in MW; statistics cannot sum an infinite one.
UNLIMITED = 1e9
_MEMORY = "hcng_derived_"
#: Marks the station rows that are inactive only because the gas has no hydrogen.
_RESTING = "hcng_resting"


class _Rows:
    """The rows of one kind, as a mask over their PyPSA table."""

    def __init__(self, n: Network, kind: str, by_period: bool, tracked: bool) -> None:
        self.n, self.kind, self.by_period, self.tracked = n, SCHEMAS[kind], by_period, tracked
        self.mask = tables.is_kind(self.static, kind)

    @property
    def static(self) -> pd.DataFrame:
        return self.n.c[self.kind.component].static

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.kind.attributes:
            return tables.read(self.static, self.kind.attributes[name])
        return tables.numbers(self.static, name)

    def write(self, column: str, values: Array, where: np.ndarray | bool = True) -> None:
        tables.write(self.n, self.kind.component, self.mask & where, column, values)

    def suggest(self, column: str, values: Array, where: np.ndarray | bool = True) -> None:
        """Write a value unless the user has set the column, now or by editing it later."""
        ours = is_derived(self.static, column) & where
        self.write(column, values, ours)
        self.write(_MEMORY + column, np.where(ours, values, np.nan))

    def dense(self, column: str, where: np.ndarray | bool = True) -> pd.DataFrame:
        """A (snapshot, row) frame of the kind's rows alone."""
        return tables.dense(
            self.n, self.kind.component, column, self.static.index[self.mask & where]
        )

    def write_dense(self, column: str, frame: pd.DataFrame) -> None:
        tables.write_dense(self.n, self.kind.component, column, frame)


def is_derived(static: pd.DataFrame, column: str) -> np.ndarray:
    """Mask of the rows whose column is unset or still holds the value we derived."""
    values = tables.numbers(static, column)
    memory = tables.numbers(static, _MEMORY + column)
    return np.isnan(values) | np.isclose(values, memory, rtol=1e-6, atol=0)


def unset(column: str) -> dict[str, float]:
    """Columns for a new row whose `column` is to be derived."""
    return {column: 1.0, _MEMORY + column: 1.0}


def _pipes(rows: _Rows, gas: Gas) -> None:
    """Size the Links and the line pack Stores from the pressure limits."""
    n, mask = rows.n, rows.mask
    names = tables.row_names(n.c.buses.static)
    low, high = (pd.Series(end, names).groupby(level=0) for end in settings.pressure_envelope(n))
    height = pd.Series(tables.numbers(n.c.buses.static, "elevation", 0), names).groupby(level=0)
    buses = pd.concat([low.min(), high.max(), height.first()], axis=1)
    ends = [rows["bus0"][mask], rows["bus1"][mask]]
    (low0, high0, z0), (low1, high1, z1) = (buses.reindex(end).to_numpy().T for end in ends)
    pipe = laws.Geometry(
        rows["length"][mask] * 1000,
        rows["diameter"][mask],
        rows["friction"][mask],
        rows["roughness"][mask] / 1000,
        z1 - z0,
        gas.friction_model,
    )
    fluid = gas.fluid()
    loss = np.maximum(
        laws.driving_potential(high0, low1, pipe.rise, fluid),
        laws.driving_potential(high1, low0, -pipe.rise, fluid),
    )
    capacity = np.zeros(len(mask))
    capacity[mask] = laws.flow_at_loss(np.maximum(loss, 0), pipe, fluid)
    rows.suggest("p_nom", capacity)

    stores = n.c.stores.static
    share = rows["active"][mask] / 2 / max(len(n.scenarios), 1)
    least, most = (
        pd.Series(np.tile(laws.linepack(p0, p1, pipe, fluid) * share, 2), np.concatenate(ends))
        .groupby(level=0)
        .sum()
        .reindex(tables.text(stores, "bus"))
        .to_numpy()
        for p0, p1 in ((low0, low1), (high0, high1))
    )
    ours = tables.is_kind(stores, companions.LINEPACK.kind)
    tables.write(n, "Store", ours, "e_nom", most)
    tables.write(n, "Store", ours, "e_min_pu", least / np.maximum(most, 1e-300))
    tables.write(n, "Store", ours, "e_cyclic", not rows.by_period)
    tables.write(n, "Store", ours, "active", True)
    tables.write(n, "Store", ours, "e_cyclic_per_period", rows.by_period)


def _compressors(rows: _Rows, gas: Gas) -> None:
    two_way = (rows["bypass"] + rows["reversible"]) > 0
    rows.write("p_min_pu", -1.0, two_way & (rows["p_min_pu"] == 0))
    rows.write("p_min_pu", 0.0, ~two_way & (rows["p_min_pu"] < 0))
    burnt_here = ~companions.has_drive(rows.static)
    rows.write("efficiency", np.where(burnt_here, 1 / (1 + rows["fuel_share"]), 1.0))
    rows.write("efficiency2", 0.0, rows["power_bus"] != "")
    _unlimited(rows, gas)


def _regulators(rows: _Rows, gas: Gas) -> None:
    rows.write("p_min_pu", -1.0, (rows["bypass"] > 0) & (rows["p_min_pu"] == 0))
    rows.write("p_min_pu", 0.0, (rows["bypass"] == 0) & (rows["p_min_pu"] < 0))
    _unlimited(rows, gas)


def _valves(rows: _Rows, gas: Gas) -> None:
    passable = np.maximum(rows.dense("open").fillna(1.0), rows["switchable"][rows.mask])
    rows.write_dense("p_max_pu", passable)
    rows.write_dense("p_min_pu", -passable)
    _unlimited(rows, gas)


def _unlimited(rows: _Rows, gas: Gas) -> None:
    rows.suggest("p_nom", np.where(rows["p_nom_extendable"] > 0, 0.0, UNLIMITED))


def _mixing_zones(rows: _Rows, gas: Gas) -> None:
    """(52)-(54). A zone with a cap mixes at the cap, and its companion adds plain gas."""
    share = gas.energy_share(rows.dense("h2_max").fillna(gas.h2_fraction))
    rows.write_dense("rate0", share - 1)
    rows.write_dense("rate2", -share)
    # With hydrogen, a flow backwards would unmix the blend.
    pure = gas.h2_fraction == 0 and not rows.tracked
    back = (rows["reversible"] > 0) & ~companions.has_cap(rows.n) & pure
    rows.write("p_min_pu", -1.0, back & (rows["p_min_pu"] == 0))
    rows.write("p_min_pu", 0.0, ~back & (rows["p_min_pu"] < 0))
    _unlimited(rows, gas)


def _electrolyzers(rows: _Rows, gas: Gas) -> None:
    ours = (rows["compression_share"] > 0) | (tables.text(rows.static, "bus2") == rows["bus0"])
    rows.write("bus2", rows["bus0"], ours)
    rows.write("efficiency2", -rows["compression_share"], ours)


def _methanators(rows: _Rows, gas: Gas) -> None:
    powered = rows["power_bus"] != ""
    share = rows["power_share"][rows.mask & powered]
    rows.write_dense("efficiency2", -share * rows.dense("efficiency", powered))


def _storages(rows: _Rows, gas: Gas) -> None:
    start, end = rows["level_start"], rows["level_end"]
    cyclic = np.isnan(start) | np.isnan(end) | (start == end)
    periods = rows.by_period
    rows.write("p_min_pu", -rows["charge_rate"])
    rows.write("cyclic_state_of_charge", cyclic & (not periods))
    rows.write("cyclic_state_of_charge_per_period", cyclic & periods)
    rows.write("state_of_charge_initial_per_period", ~cyclic & periods)
    rows.write("state_of_charge_initial", np.where(cyclic, 0.0, start * rows["e_nom"]))


def _turbines(rows: _Rows, gas: Gas) -> None:
    rows.suggest("efficiency", laws.turbine_efficiency(gas.h2_fraction, gas.lhv))
    efficiency = np.where(rows.mask, rows["efficiency"], 1.0)
    rated = ~np.isnan(rows["p_nom_el"])
    edited = rated & ~is_derived(rows.static, "p_nom")
    rows.write("p_nom_el", rows["p_nom"] * efficiency, edited)
    for column in ("p_nom", _MEMORY + "p_nom"):
        rows.write(column, rows["p_nom_el"] / efficiency, rated)

    heated = rows["heat_bus"] != ""
    if (heated & rows.mask).any():
        heat = laws.turbine_heat_share(gas.h2_fraction, gas.lhv)
        best = rows.dense("efficiency").max().reindex(rows.static.index).to_numpy()
        rows.suggest("efficiency2", np.clip(heat, 0, 1 - np.minimum(best, 1)), heated)
    if "bus2" in rows.static:
        rows.write(_MEMORY + "efficiency2", 1.0, ~heated)
    for column in ("ramp_limit_up", "ramp_limit_down"):
        _ramps(rows, column)


def _ramps(rows: _Rows, column: str) -> None:
    """(33): PyPSA's limit is per snapshot. An edit of its column counts as one of the attribute."""
    hourly = rows.kind.attributes[column].column
    native, memory = (tables.numbers(rows.static, c) for c in (column, _MEMORY + column))
    ours = ~np.isnan(memory)
    rows.write(hourly, native, ours & ~np.isclose(native, memory, rtol=1e-6, atol=0))
    ours |= ~np.isnan(rows[column])
    if (ours & rows.mask).any():
        hours = rows.n.snapshot_weightings.stores.to_numpy()[:, None]
        rows.write_dense(column, rows.dense(hourly, ours) * hours)
        rows.write(_MEMORY + column, tables.numbers(rows.static, column), ours)


_RULES = {
    "Pipeline": _pipes,
    "Compressor": _compressors,
    "Regulator": _regulators,
    "Valve": _valves,
    "Resistor": _unlimited,
    "Injection": _unlimited,
    "MixingZone": _mixing_zones,
    "Electrolyzer": _electrolyzers,
    "Methanator": _methanators,
    "HydrogenStorage": _storages,
    "GasTurbine": _turbines,
}


def _fill_unused_ports(n: Network) -> None:
    """PyPSA leaves NaN in the ports that a row lacks, and then warns of it."""
    for component in ("Link", "Process"):
        static = n.c[component].static
        for port in (port for port in tables.ports(static) if port > "bus1"):
            column = ports.coefficient(component, port)
            unused = (tables.text(static, port) == "") & np.isnan(tables.numbers(static, column))
            tables.write(n, component, unused, column, 1.0)


@np.errstate(all="ignore")
def refresh(
    n: Network, by_period: bool = True, tracked: bool = False, size_pipes: bool = True
) -> None:
    """Bring every derived column and companion row up to date.

    Values that were edited into nonsense pass here, and are refused before a solve. Only a
    transport model needs `size_pipes`.
    """
    gas = settings.gas_of(n)
    for c in n.components.values():
        if STATION in c.static and "active" in c.static:
            station = tables.numbers(c.static, STATION, 0)
            if c.static[STATION].dtype != float:  # flags mixed with blanks cannot be saved
                c.static[STATION] = station
            # A row that the user has taken out of service stays out.
            resting = tables.numbers(c.static, _RESTING, 0) > 0
            wanted = resting | (tables.numbers(c.static, "active") > 0)
            tables.write(n, c.name, station > 0, "active", wanted & (gas.h2_fraction > 0))
            tables.write(n, c.name, station > 0, _RESTING, 1.0 * wanted * (gas.h2_fraction == 0))
    companions.reconcile(n)
    for kind, rule in _RULES.items():
        rows = _Rows(n, kind, by_period and bool(n.has_periods), tracked)
        if rows.mask.any() and (size_pipes or kind != "Pipeline"):
            rule(rows, gas)
    companions.follow_owners(n)
    ports.follow_fossil_share(n, gas, tracked)
    _fill_unused_ports(n)
