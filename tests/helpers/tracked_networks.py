"""Small networks for tracked blending, and hydrogen's books kept without the package."""

import numpy as np
from support import network

METHANE, HYDROGEN = 802.6, 241.8  # kJ/mol


def by_energy(fraction):
    return fraction * HYDROGEN / (fraction * HYDROGEN + (1 - fraction) * METHANE)


def inject(n, bus, name="injection", price=0.0, **supply):
    """A hydrogen supply on a bus of its own, and an Injection from there."""
    if "hydrogen" not in n.carriers.index:
        n.add("Carrier", "hydrogen")
    n.add("Bus", f"{name} bus", carrier="hydrogen")
    supply = {"p_nom": 5000} | supply
    n.add("Generator", f"{name} supply", bus=f"{name} bus", marginal_cost=price, **supply)
    n.hcng.add("Injection", name, bus0=f"{name} bus", bus1=bus)
    return n


def line(hours=1, loads=(0, 1000, 3000), h2_fraction=0.0, **pipe):
    """Gas enters at "a" and passes "b" to "c"."""
    n = network(hours, h2_fraction)
    n.hcng.add("GasBus", ["a", "b", "c"], pressure_min=30, pressure_max=70)
    pipe = {"length": 40, "diameter": 0.7, "friction": 0.01} | pipe
    n.hcng.add("Pipeline", ["a-b", "b-c"], bus0=["a", "b"], bus1=["b", "c"], **pipe)
    n.add("Generator", "supply", bus="a", p_nom=20_000, marginal_cost=30)
    for bus, load in zip("abc", loads, strict=True):
        if np.any(load):
            n.add("Load", bus, bus=bus, p_set=load)
    return n


def ring(hours=8, seed=0, cells=(1, 3, 1, 2)):
    """Two supplies take turns at being cheap, so that flows reverse; hydrogen enters between."""
    random, n = np.random.default_rng(seed), network(hours)
    n.snapshot_weightings = n.snapshot_weightings.mul(random.choice([0.5, 1.0, 2.0], hours), axis=0)
    buses = ["a", "b", "c", "d"]
    n.hcng.add("GasBus", buses, pressure_min=45, pressure_max=60, h2_max=[0.3, 0.3, 0.3, 0.04])
    n.hcng.add(
        "Pipeline",
        ["a-b", "b-c", "c-d", "d-a"],
        bus0=buses,
        bus1=np.roll(buses, -1),
        length=random.uniform(15, 40, 4),
        diameter=0.5,
        friction=0.01,
        cells=cells,
    )
    turn = np.arange(hours) < hours / 2
    n.add("Generator", "west", bus="a", p_nom=3000, marginal_cost=30 + 8 * turn)
    n.add("Generator", "east", bus="c", p_nom=3000, marginal_cost=38 - 8 * turn, h2_fraction=0.05)
    for bus in buses:
        n.add("Load", bus, bus=bus, p_set=random.uniform(200, 500, hours))
    n.add("Store", "cavern", bus="d", e_nom=800, e_cyclic=True)
    return inject(n, "b", p_nom=200, p_max_pu=random.uniform(0, 1, hours))


def books(n):
    """MWh of hydrogen and of natural gas that enter the ring, and that its loads take."""
    hours, local = n.snapshot_weightings.stores, by_energy(n.buses_t.h2_fraction)
    supplied = hours @ n.generators_t.p
    taken = n.loads_t.p.mul(hours, axis=0)
    hydrogen_in = supplied["injection supply"] + by_energy(0.05) * supplied["east"]
    hydrogen_out = (taken * local[taken.columns]).sum(axis=None)
    gas_in, gas_out = supplied.sum() - hydrogen_in, taken.sum(axis=None) - hydrogen_out
    return np.array([hydrogen_in, gas_in]), np.array([hydrogen_out, gas_out])
