"""Several gases and contingencies on `rts24-belgian20`: python benchmarks/gases_and_outages.py"""

from time import perf_counter

from measure import alone, machine, markdown

import pypsa_hcng


def seconds(call, **options):
    began = perf_counter()
    result = call(**options)
    return perf_counter() - began, result


def tracked(several):
    """Cheap gas is on offer at Mons and Antwerpen: natural gas, or biomethane and LNG."""
    n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.1)
    n.hcng.add_gas("biomethane", {"methane": 0.97, "carbon_dioxide": 0.03}, fossil=False)
    n.hcng.add_gas("LNG", {"methane": 0.91, "ethane": 0.06, "propane": 0.03})
    offer = {"p_nom": [300, 1500], "marginal_cost": 10, "h2_fraction": 0.0}
    offer["gas"] = ["biomethane", "LNG"] if several else ""
    n.add("Generator", ["farm", "terminal"], bus=["Mons", "Antwerpen"], **offer)
    taken, (status, _) = seconds(n.hcng.optimize, blending="tracked")
    assert status == "ok"
    return {"seconds": taken}


def outages(**options):
    n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.2)
    once, _ = seconds(n.copy().hcng.optimize)
    taken, table = seconds(n.hcng.contingencies, **options)
    assert (table.condition == "optimal").all(), table
    return f"{len(table)} outages {options or ''}", taken, once


if __name__ == "__main__":
    rows = [("three gases", *(alone(tracked, x)["seconds"] for x in (True, False)))]
    rows += [outages(), outages(start=8)]
    rows = [(name, f"{a:.1f}", f"{b:.1f}", f"{a / b:.1f}") for name, a, b in rows]
    print(machine(), markdown(["Job", "Seconds", "Yardstick", "Ratio"], rows), sep="\n\n")
