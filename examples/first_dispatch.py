"""Dispatch the six-bus case for a day with 20 % hydrogen, and compare it with plain natural gas."""

import pypsa

from pypsa_hcng import cases

pypsa.options.api.legacy_string_dtype = False


def solved(h2_fraction: float) -> pypsa.Network:
    n = cases.load("six-bus", h2_fraction=h2_fraction)
    status, condition = n.hcng.optimize()
    if status != "ok":
        raise SystemExit(f"No solution ({condition}). {n.hcng.report.message}")
    return n


n = solved(0.2)
print(n.hcng.indicators(reference=solved(0.0)).round(1).to_string())

print("\nPressure in bar")
print(n.buses_t.pressure[n.hcng.gas_buses.index].agg(["min", "max"]).round(1))

print("\nPrices in $/MWh, every fourth hour")
print(n.buses_t.marginal_price[["node 1", "hydrogen", "bus 4"]].iloc[::4].round(1))

n.export_to_netcdf("six-bus.nc")
n.hcng.plot.linepack().figure.savefig("linepack.png")
