"""Seeded families of small networks that are hard in different ways, and known to be feasible.

Each network is first simulated with random set points. Its limits are then laid around that state,
the witness, and the set points are removed. `n.meta["witness_cost"]` is what the witness costs.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

import pypsa_hcng  # noqa: F401

FAMILIES = ("tracked", "must-run", "switches", "driven", "magnitudes", "commitment", "power")
#: Transmission, regional and 50 mbar grids: top pressure, spread, km, diameter in m, and MW a load.
_LEVELS = [(70, 25, 60, 0.6, 500), (16, 6, 10, 0.25, 25), (1.07, 0.03, 0.4, 0.15, 0.5)]


@dataclass
class Case:
    """A network as plain rows, so that they can be reordered, turned round or changed."""

    hours: np.ndarray
    gas: dict
    options: dict
    #: kind -> name -> attributes
    rows: dict
    witness_cost: float = np.nan

    def add(self, kind, name, **attributes):
        self.rows.setdefault(kind, {})[name] = attributes

    def network(self):
        n = pypsa.Network(snapshots=pd.RangeIndex(len(self.hours)))
        n.snapshot_weightings = pd.Series(self.hours, n.snapshots)
        n.hcng.set_gas(**self.gas)
        for kind in sorted(self.rows, key=lambda kind: not kind.endswith("Bus")):
            add = n.add if kind in ("Bus", "Line", "Load", "Generator") else n.hcng.add
            alike = {}
            for name, row in self.rows[kind].items():
                alike.setdefault(tuple((k, np.ndim(v)) for k, v in row.items()), {})[name] = row
            for keys, rows in alike.items():
                columns = {k: np.array([row[k] for row in rows.values()]).T for k, _ in keys}
                add(kind, list(rows), **columns)
        n.meta["witness_cost"] = self.witness_cost
        return n


def _grid(case, rng, size, level, wide):
    """A tree of pipes with loops, and loads. `wide` spreads their sizes over several decades."""
    top, _, km, bore, mw = level
    tree = [(rng.integers(max(0, i - 4), i), i) for i in range(1, size)]
    loops = [rng.choice(size, 2, replace=False) for _ in range(rng.integers(size // 3 + 1))]
    for i in range(size):
        case.add("GasBus", f"n{i}", pressure_min=0.1 * top, pressure_max=2 * top)
        if rng.random() < 0.7 or i == size - 1:
            share = 10 ** rng.uniform(-4, 0) if wide else rng.uniform(0.2, 1)
            demand = mw * share * rng.uniform(0.6, 1.2, len(case.hours))
            case.add("Load", f"load{i}", bus=f"n{i}", p_set=demand)
    for i, (a, b) in enumerate(rng.permuted(np.array([*tree, *loops]), axis=1)):
        length = km * (10 ** rng.uniform(-4, 0.5) if wide else rng.uniform(0.2, 2))
        diameter = bore * (10 ** rng.uniform(-0.6, 0.4) if wide else rng.uniform(0.6, 1.3))
        friction = {"friction": 0.011} if size % 2 else {}
        ends = {"bus0": f"n{a}", "bus1": f"n{b}"}
        case.add("Pipeline", f"pipe{i}", **ends, length=length, diameter=diameter, **friction)


def _in_series(case, rng, kind, name, **attributes):
    """Put a control at the start of a pipe, on a bus of its own. Return its two ends."""
    pipe = case.rows["Pipeline"][rng.choice(list(case.rows["Pipeline"]))]
    inner = case.rows["GasBus"][pipe["bus0"]].items()
    case.add("GasBus", f"{name} bus", **{k: v for k, v in inner if k != "pressure_set"})
    ends = {"bus0": pipe["bus0"], "bus1": f"{name} bus"}
    pipe["bus0"] = ends["bus1"]
    case.add(kind, name, **ends, **attributes)
    return ends


def _switches(case, rng, size, level):
    """Up to three controls, in the states that the witness has."""
    top, span, km, bore, _ = level
    for i, kind in enumerate(rng.choice(["valve", "regulator", "station"], rng.integers(2, 4))):
        a, b = (f"n{k}" for k in rng.choice(size, 2, replace=False))
        if kind == "station" and "Compressor" not in case.rows:
            ratio = 1 + rng.uniform(0.1, 0.5) * span / top
            ends = _in_series(case, rng, "Compressor", "station", ratio_set=ratio, fuel_share=0.01)
            case.add("Valve", "beside", **ends, open=False)
            continue
        case.add("GasBus", f"end{i}", pressure_min=0.1 * top, pressure_max=2 * top)
        tie = {"length": km * rng.uniform(0.2, 1), "diameter": bore * rng.uniform(0.6, 1.2)}
        case.add("Pipeline", f"tie{i}", bus0=f"end{i}", bus1=b, **tie)
        if kind == "regulator":
            outlet = top - span * rng.uniform(0.1, 0.8)
            case.add("Regulator", f"regulator{i}", bus0=a, bus1=f"end{i}", pressure_set=outlet)
        else:
            case.add("Valve", f"valve{i}", bus0=a, bus1=f"end{i}", open=rng.random() < 0.4)


def _supplies(case, rng, size, level, hydrogen, driven):
    """Supplies whose shares change between snapshots, so that flows reverse. One is the slack."""
    top, steps = level[0], len(case.hours)
    demand = sum(load["p_set"] for load in case.rows["Load"].values())
    buses = [f"n{i}" for i in rng.choice(size, rng.integers(2, 4), replace=False)]
    shares = 0.85 * rng.dirichlet(np.full(len(buses), 0.6), steps).T
    for i, bus in enumerate(buses):
        if driven:  # the supply lies behind a compressor
            case.add("GasBus", f"well{i}", pressure_min=0.1 * top, pressure_max=2 * top)
            drive = {"drive": "gas", "efficiency": 0.3, "ratio_set": rng.uniform(1.1, 1.5)}
            case.add("Compressor", f"station{i}", bus0=f"well{i}", bus1=bus, **drive)
        given = {"p_set": shares[i] * demand} if i else {}
        at = f"well{i}" if driven else bus
        case.add("Generator", f"gas{i}", bus=at, p_nom=100 * demand.max(), **given)
        if not i:
            case.rows["GasBus"][at]["pressure_set"] = top / drive["ratio_set"] if driven else top
    for i in range(rng.integers(1, 4) if hydrogen else 0):
        bus = rng.choice(list(case.rows["Load"].values()))
        given = bus["p_set"] * rng.uniform(0.01, 0.12) * rng.uniform(0.5, 1, steps)
        case.add("Generator", f"h2 {i}", bus=bus["bus"], p_nom=1e5, p_set=given, h2_fraction=1.0)


def _draw(family, rng, largest):
    size, level = int(rng.integers(4, largest + 1)), _LEVELS[rng.choice(3, p=[0.7, 0.2, 0.1])]
    level = _LEVELS[rng.integers(2)] if family == "driven" else level
    tracked = family in ("tracked", "must-run") or (family == "power" and rng.random() < 0.5)
    steps = rng.choice({"switches": [1], "commitment": [1, 2]}.get(family, [1, 1, 2, 4]))
    gas = {"h2_fraction": 0.0 if tracked else float(rng.choice([0, 0.1, 0.2, 1]))}
    gas |= {"compressibility": 0.92} if rng.random() < 0.5 else {}
    options = {"blending": "tracked" if tracked else "fixed"}
    options["linepack"] = "cyclic" if steps > 1 and rng.random() < 0.6 else "steady"
    case = Case(rng.choice([1.0, 3.0], steps), gas, options, {})
    _grid(case, rng, size, level, family == "magnitudes")
    if family == "driven":
        for bus in case.rows["GasBus"].values():
            bus["elevation"] = rng.uniform(0, 15) * level[2]
    _supplies(case, rng, size, level, tracked, family == "driven")
    if family == "switches":
        _switches(case, rng, size, level)
    if tracked and rng.random() < 0.4:
        for pipe in case.rows["Pipeline"].values():
            pipe["cells"] = int(rng.integers(1, 3))
    return case, level


def _witness(family, rng, largest):
    """A case and its simulated network, with the demand lowered until the pipes can carry it."""
    while True:
        case, (top, span, *_) = _draw(family, rng, largest)
        for _ in range(2):
            n = case.network()
            if n.hcng.simulate(**case.options)[0] != "ok":
                fall = 5 * span
            elif (n.generators_t.p["gas0"] < 0).any():
                break
            elif (fall := np.ptp(n.buses_t.pressure.filter(regex="^n").to_numpy())) < 1.3 * span:
                return case, n, max(fall, 1e-3 * top)
            for row in (*case.rows["Load"].values(), *case.rows["Generator"].values()):
                if "p_set" in row:
                    row["p_set"] = row["p_set"] * (0.5 * span / fall) ** 0.5


def _lay_limits(case, n, rng, family, span):
    for name, bus in case.rows["GasBus"].items():
        pressure, room = n.buses_t.pressure[name], span * rng.uniform(0.02, 0.5, 2)
        bus.pop("pressure_set", None)
        bus |= {"pressure_min": pressure.min() - room[0], "pressure_max": pressure.max() + room[1]}
        if case.options["blending"] == "tracked":
            blend = 1.02 * n.buses_t.h2_fraction[name].max()
            bus["h2_max"] = min(max(blend, rng.choice([0.02, 0.05, 0.1, 0.2, 0.3])), 1.0)
            if rng.random() < 0.15:
                bus["wobbe_min"] = n.buses_t.wobbe_index[name].min() - rng.uniform(0.05, 1.5)
    for name, row in case.rows.get("Compressor", {}).items():
        row["ratio_max"] = 1 + (row.pop("ratio_set") - 1) * rng.uniform(1.05, 2)
        if family == "driven":
            row["power_max"] = n.links_t.p0[f"{name} drive"].max() * rng.uniform(1.05, 2) + 1e-3
        else:
            row |= {"switchable": True, "reversible": rng.random() < 0.3}
    for row in case.rows.get("Valve", {}).values():
        row |= {"switchable": True, "open": True}
    for row in case.rows.get("Regulator", {}).values():
        del row["pressure_set"]


def _price_supplies(case, n, rng, family):
    steps, demand = len(case.hours), n.loads_t.p_set.sum(axis=1).max()
    unit, case.witness_cost = 10 ** rng.uniform(-3, 5) if family == "magnitudes" else 1.0, 0.0
    for name, row in case.rows["Generator"].items():
        p = n.generators_t.p[name].to_numpy().clip(0)
        price = 10 ** rng.uniform(-2, 3) if family == "magnitudes" else rng.uniform(15, 60)
        row.pop("p_set", None)
        row["p_nom"] = max(1.05 * p.max(), demand * rng.uniform(0.3, 1.5))
        if name.startswith("h2"):
            price, row["p_nom"] = rng.uniform(0, 15), p.max() * rng.uniform(1, 8)
            if family == "must-run" and (name == "h2 0" or rng.random() < 0.5):
                row["p_min_pu"] = row["p_max_pu"] = p / row["p_nom"]
        elif family == "commitment" and name != "gas0":
            least, start = p.min() * rng.uniform(0.6, 1), demand * rng.uniform(0, 3)
            row |= {"committable": True, "p_min_pu": least / row["p_nom"], "up_time_before": 0}
            row |= {"start_up_cost": start, "stand_by_cost": start / 2}
            case.witness_cost += start * (1 + case.hours.sum() / 2)
        row["marginal_cost"] = unit * price * rng.uniform(0.7, 1.3, steps)
        case.witness_cost += p * row["marginal_cost"] @ case.hours
    if family in ("tracked", "magnitudes") and rng.random() < 0.5:
        for name, load in case.rows["Load"].items():
            size = {"p_nom": load["p_set"].max(), "marginal_cost": 1e4 * unit}
            case.add("Generator", f"shed {name}", bus=load["bus"], **size)


def _power_side(case, rng):
    """A ring with wind, turbines and an electrolyzer. In the witness, coal meets all its load."""
    steps, gas = len(case.hours), list(case.rows["GasBus"])
    size = sum(load["p_set"].mean() for load in case.rows["Load"].values()) / 6
    for i in range(3):
        load, at = size * rng.uniform(0.3, 1, steps), {"bus": f"el{i}"}
        case.add("Bus", f"el{i}")
        ends = {"bus0": f"el{i}", "bus1": f"el{(i + 1) % 3}"}
        case.add(
            "Line", f"line{i}", **ends, x=rng.uniform(0.1, 1), s_nom=size * rng.uniform(0.1, 1)
        )
        case.add("Load", f"power{i}", **at, p_set=load)
        case.add("Generator", f"coal{i}", **at, p_nom=size, marginal_cost=200.0)
        case.witness_cost += 200 * load @ case.hours
        if i:
            case.add(
                "GasTurbine", f"turbine{i}", bus0=rng.choice(gas), bus1=f"el{i}", p_nom_el=size
            )
    case.add("Generator", "wind", bus="el0", p_nom=4 * size, p_max_pu=rng.uniform(0, 1, steps))
    if case.options["blending"] == "tracked":
        case.add("Bus", "hydrogen")
        case.add("Electrolyzer", "electrolyzer", bus0="el0", bus1="hydrogen", p_nom=2 * size)
        case.add("Injection", "injection", bus0="hydrogen", bus1=rng.choice(gas))


def family_case(family, seed, largest=16):
    """A feasible case of a family, with at most `largest` buses before controls are added."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    case, n, span = _witness(family, rng, largest)
    _lay_limits(case, n, rng, family, span)
    _price_supplies(case, n, rng, family)
    if family == "power":
        _power_side(case, rng)
    return case
