"""Put gas plants that are Generators on a gas network, and blend hydrogen under a CO₂ limit."""

import pandas as pd
import pypsa

import pypsa_hcng  # noqa: F401

pypsa.options.api.legacy_string_dtype = False

# The model that you already have. The plant pays 30 for a MWh of fuel, and 3 for one of power.
n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=4, freq="h"))
n.add("Carrier", ["AC", "CCGT"], co2_emissions=[0, 0.2])
n.add("Bus", "city")
n.add("Load", "city", bus="city", p_set=[300, 420, 500, 380])
n.add("Generator", "ccgt", bus="city", carrier="CCGT", p_nom=500, efficiency=0.5, marginal_cost=63)
n.add("Generator", "imports", bus="city", p_nom=500, marginal_cost=180)
n.add("GlobalConstraint", "co2", sense="<=", constant=500)

n.hcng.add("GasBus", ["terminal", "plant"], pressure_min=40, pressure_max=70)
n.hcng.add("Pipeline", "feeder", bus0="terminal", bus1="plant", length=60, diameter=0.5)
n.add("Generator", "gas", bus="terminal", p_nom=2000, marginal_cost=30)  # sells the blend
n.hcng.connect_generators({"ccgt": "plant"}, fuel_cost=30)

for h2_fraction in (0.0, 0.2):
    n.hcng.set_gas(h2_fraction=h2_fraction)
    status, condition = n.hcng.optimize()
    output = -n.links_t.p1["ccgt"].sum()
    print(f"{h2_fraction:.0%} hydrogen: {status}, cost {n.objective:,.0f}, plant {output:.0f} MWh")
