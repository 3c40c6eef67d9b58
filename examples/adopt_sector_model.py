"""Give a sector-coupled model in PyPSA-Eur's conventions real pipes, and blend hydrogen."""

import pandas as pd
import pypsa

import pypsa_hcng  # noqa: F401

pypsa.options.api.legacy_string_dtype = False

# The model that you already have.
n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=4, freq="h"))
n.add("Bus", ["north", "north H2", "south heat"], carrier=["AC", "H2", "heat"])
n.add("Bus", ["north gas", "south gas"], carrier="gas")
n.add("Bus", "co2 atmosphere", carrier="co2")
n.add("Store", "co2 atmosphere", bus="co2 atmosphere", e_nom=1e6)
n.add("Generator", "wind", bus="north", p_nom=900, p_max_pu=[1, 0.8, 0.6, 0.9])
n.add("Generator", "north gas", bus="north gas", p_nom=5000, marginal_cost=30)
n.add("Load", "heat", bus="south heat", p_set=[1800, 2700, 3000, 2200])
plant = {"bus0": "north", "bus1": "north H2", "p_nom": 600, "efficiency": 0.7}
n.add("Link", "electrolysis", carrier="H2 Electrolysis", **plant)
pipe = {"carrier": "gas pipeline", "p_nom": 4000, "length": 150}
n.add("Link", "pipe", bus0="north gas", bus1="south gas", **pipe)
n.add("Link", "pipe-reversed", bus0="south gas", bus1="north gas", **pipe)
ports = {"bus0": "south gas", "bus1": "south heat", "bus2": "co2 atmosphere"}
n.add("Link", "boilers", carrier="boiler", p_nom=4000, efficiency=0.9, efficiency2=0.2, **ports)
n.sanitize()

pipes = n.hcng.adopt(carrier="gas", pressure_min=40, pressure_max=70)
print(pipes[["diameter", "inferred", "merged"]])

for h2_fraction in (0.0, 0.2):
    n.hcng.set_gas(h2_fraction=h2_fraction)
    status, condition = n.hcng.optimize()
    co2 = n.stores_t.e["co2 atmosphere"].iloc[-1]
    print(f"{h2_fraction:.0%} hydrogen: {status}, cost {n.objective:,.0f}, CO2 {co2:.0f} t")
