"""Blend at one bus without pipes: under a cap that is used hour by hour, then at a fixed share."""

import pandas as pd
import pypsa

import pypsa_hcng  # noqa: F401

pypsa.options.api.legacy_string_dtype = False

n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=4, freq="h"))
n.add("Bus", ["natural gas", "hydrogen", "town"], carrier=["gas", "H2", "gas"])
n.add("Generator", "gas", bus="natural gas", p_nom=1000, marginal_cost=35)
n.add("Generator", "hydrogen", bus="hydrogen", p_nom=100, marginal_cost=[20, 30, 80, 120])
n.add("Load", "town", bus="town", p_set=500)
n.sanitize()

zone = {"bus_gas": "natural gas", "bus_h2": "hydrogen", "bus": "town"}
n.hcng.add("MixingZone", "mixer", h2_max=0.2, **zone)
n.hcng.optimize()
shares = n.c.processes.dynamic.h2_fraction["mixer"].round(3).tolist()
print(f"Under a cap of 20 %: cost {n.objective:,.0f}, shares {shares}")

n.hcng.add("MixingZone", "mixer", overwrite=True, **zone)
n.hcng.set_gas(h2_fraction=0.1)
n.hcng.optimize()
print(f"At a fixed 10 %: cost {n.objective:,.0f}")
