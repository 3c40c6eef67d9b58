"""Hydrogen and biomethane enter a town's grid. Which consumers get gas outside the specification?

Set HCNG_DATA to the public data sets to study Schutterwald. Otherwise a built-in grid stands in.
"""

import os
from pathlib import Path

import pypsa

import pypsa_hcng

pypsa.options.api.legacy_string_dtype = False

files = sorted(Path(os.environ.get("HCNG_DATA", "absent"), "schutterwald").glob("*.json"))
n = pypsa_hcng.read_pandapipes(files[0]) if files else pypsa_hcng.cases.load("low-pressure-37")
if not files:
    n.buses.loc[n.generators.bus.iloc[0], "pressure_set"] = 2.0
natural_gas = {"methane": 0.92, "ethane": 0.05, "nitrogen": 0.02, "carbon_dioxide": 0.01}
n.hcng.set_gas(natural_gas=natural_gas, properties=None, compressibility=None)
n.hcng.add_gas("biomethane", {"methane": 0.96, "carbon_dioxide": 0.04}, fossil=False)

least = n.get_switchable_as_dense("Load", "p_set").sum(axis=1).min()
sites = n.loads.bus.iloc[[len(n.loads) // 3, -1]].tolist()
feeds = {"gas": ["hydrogen", "biomethane"], "p_set": [0.01 * least, 0.1 * least], "p_nom": least}
n.add("Generator", ["electrolyzer", "farm"], bus=sites, **feeds)
print(n.hcng.simulate(blending="tracked"))

table = n.hcng.compliance("EN 16726")
outside = table[~table.ok & (table.energy > 0)]
print(f"{len(outside)} of {n.loads.bus.nunique()} buses with consumers leave EN 16726.")
print(outside.groupby("limit").agg({"margin": "min", "hours": "max", "energy": "sum"}))
