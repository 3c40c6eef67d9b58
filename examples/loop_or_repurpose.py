"""Belgium: loop the pipe to Antwerp, or repurpose it for hydrogen? Where do electrolyzers go?

Power is cheap at Loenhout, and Antwerp needs hydrogen. The costs are invented, and are for one day.
"""

import pandas as pd
import pypsa

import pypsa_hcng

pypsa.options.api.legacy_string_dtype = False

n = pypsa_hcng.cases.load("rts24-belgian20", gas_only=True)
n.set_snapshots(n.snapshots[[8]])
n.snapshot_weightings.loc[:, :] = 24.0
n.generators.loc["supply Loenhout", "p_min_pu"] = 0.5  # a contract that must be honoured

# The old pipe may be kept, and a loop built, each as a whole.
old, size = "Loenhout-Antwerpen", 5000.0
whole = {"p_nom_extendable": True, "p_nom_mod": size, "p_nom_max": size}
n.links.loc[old, list(whole)] = list(whole.values())
route = {"bus0": "Loenhout", "bus1": "Antwerpen", "length": 43, "diameter": 0.4}
n.hcng.add("Pipeline", "loop", capital_cost=60_000 / size, **route, **whole)

sites = pd.Index(["Loenhout H2", "Antwerpen H2"])
n.add("Bus", sites, carrier="H2")
plant = {"p_nom_extendable": True, "capital_cost": 300, "marginal_cost": [50, 60]}
n.add("Generator", sites + " electrolyzer", bus=sites, **plant)
n.add("Link", "repurposed", bus0=sites[0], bus1=sites[1], capital_cost=15_000 / size, **whole)
n.add("Load", "industry", bus="Antwerpen H2")
n.sanitize()

for demand in (200.0, 800.0):
    n.loads.loc["industry", "p_set"] = demand
    m = n.hcng.create_model(linepack="steady")
    m.add_constraints(m["Link-p_nom"].loc[[old, "repurposed"]].sum() == size, name="one use")
    status, _ = n.hcng.solve_model()
    built = n.links.p_nom_opt[["loop", "repurposed"]] > 0
    print(f"{demand:.0f} MW of hydrogen: {status}, cost {n.objective:,.0f}", built.to_dict())
    print(n.generators.p_nom_opt[sites + " electrolyzer"].round().to_dict())
