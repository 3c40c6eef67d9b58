"""What hydrogen does to the six-bus case: one solve a share, in parallel, saved to study.nc.

Run it again and the saved scenarios are reused.
"""

import pypsa_hcng

study = pypsa_hcng.sweep("six-bus", h2_fraction=[0, 0.1, 0.2], path="study.nc")

figures = ["status", "total_cost", "co2_emissions", "relative_delivery_capacity"]
print(study[figures].to_dataframe().round(1).to_string())

lowest = study["pressure"].min("snapshot")
print(f"\nLowest pressure ({study['pressure'].units})")
print(lowest.to_pandas().round(1))
