"""What happens on the Belgian network if a pipe, a compressor or a supply fails at 8 o'clock?"""

import pypsa

import pypsa_hcng

pypsa.options.api.legacy_string_dtype = False

n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.1, gas_only=True)

# Leave out the list to fail every pipe, compressor and supply, on all cores.
components = ["Wanze-Sinsin", "Warnand-Wanze", "Berneau-Liege 1", "supply Voeren"]
table = n.hcng.contingencies(components, start=n.snapshots[8], hours=12)

columns = ["kind", "unserved_gas", "survival_hours", "pressure_margin", "condition"]
print(table.sort_values("unserved_gas", ascending=False)[columns].round(1).to_string())

first = table.survival_hours.idxmin()
print(f"The least time to react is {table.survival_hours[first]:.1f} h, after {first} fails.")
