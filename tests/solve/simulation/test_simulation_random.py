"""Random networks of controls, which must settle into a state that meets every equation."""

import numpy as np
import pytest
from support import network


def random_controls(seed, hours=6):
    """A meshed network with every sort of control, several references and reversing demand.

    Pipes alone connect it, so it has a physical state whatever the controls do.
    """
    rng = np.random.default_rng(seed)
    size = int(rng.integers(6, 20))
    buses = np.array([f"n{i}" for i in range(size)], object)
    n = network(hours)
    n.hcng.set_gas(friction_model=str(rng.choice(["nikuradse", "colebrook"])))
    kinds = rng.choice(["Compressor", "Regulator", "Valve", "Resistor"], rng.integers(2, 9))
    inner = np.array([f"x{i}" for i in range(len(kinds))], object)
    held = np.r_[rng.uniform(55, 65, 2), np.full(size - 2 + len(inner), np.nan)]
    heights = rng.uniform(0, 200, len(held))
    n.hcng.add("GasBus", [*buses, *inner], pressure_set=held, elevation=heights, pressure_max=200)
    bus0 = [*buses[1:], *inner]
    inlets, beyond = np.array([rng.choice(buses, 2, replace=False) for _ in inner]).T
    bus1 = [*(buses[rng.integers(i)] for i in range(1, size)), *beyond]
    shape = {"length": rng.uniform(1, 60, len(bus0)), "diameter": rng.uniform(0.5, 1, len(bus0))}
    n.hcng.add("Pipeline", [f"p{i}" for i in range(len(bus0))], bus0=bus0, bus1=bus1, **shape)
    for kind in np.unique(kinds):
        at = kinds == kind
        low, drags = rng.random((2, at.sum())) < 0.5
        attributes = {
            "Compressor": {"ratio_min": np.where(low, 1.02, 1.1), "bypass": drags, "drive": "gas"},
            "Regulator": {"pressure_set": np.where(low, 50, 58), "bypass": drags},
            "Valve": {"open": rng.random((hours, at.sum())) < 0.5},
            "Resistor": {
                "drag_factor": np.where(drags, 30, np.nan),
                "diameter": 0.4,
                "pressure_loss": np.where(drags, np.nan, 0.5),
            },
        }[kind]
        n.hcng.add(str(kind), inner[at], bus0=inlets[at], bus1=inner[at], **attributes)
    n.add("Generator", buses[:2], bus=buses[:2], p_nom=1e6, p_min_pu=-1)
    n.add("Load", buses, bus=buses, p_set=rng.uniform(-200, 500, (hours, size)))
    return n


@pytest.mark.parametrize("seed", [1, 7])
def test_controls_settle(seed):
    n = random_controls(seed)
    for linepack, blending in (("steady", "fixed"), ("stepped", "fixed"), ("cyclic", "tracked")):
        n.generators["h2_fraction"] = [0.3, 0.1] if blending == "tracked" else 0.0
        _, condition = n.hcng.simulate(linepack=linepack, blending=blending)
        assert condition in ("converged", "outside_limits"), n.hcng.report
        # A regulator whose inlet is too low misses its set point; nothing else may be off.
        table = n.hcng.check().table
        assert table.ok.drop("pressure limit").all(), table
