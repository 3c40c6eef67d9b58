"""How much hydrogen three sites of the Belgian network can inject all day, and what stops them."""

import pypsa

import pypsa_hcng

pypsa.options.api.legacy_string_dtype = False

n = pypsa_hcng.cases.load("rts24-belgian20", gas_only=True)

# Every bus takes 20 % hydrogen by volume, but the export at Blaregnies must keep its Wobbe index.
n.buses["h2_max"] = 0.2
n.buses.loc["Blaregnies", "wobbe_min"] = 52.5

table = n.hcng.hosting_capacity(["Antwerpen", "Mons", "Sinsin"])
print(table.round(3).to_string())
