"""Solve the gas networks that pandapipes ships, and write its results to a JSON file.

pandapipes_comparison.py runs this in pandapipes' own environment.
"""

import json
import sys
from pathlib import Path
from time import process_time

import numpy as np
import pandapipes

FILES = Path(pandapipes.__file__).parent / "networks" / "network_files"
SCHUTTERWALD = FILES / "gas_net_schutterwald_1bar.json"
TIGHT = {"iter": 200, "max_iter_colebrook": 100, "tol_p": 1e-8, "tol_m": 1e-8, "use_numba": False}


def solve(path):
    net = pandapipes.from_json(str(path))
    model = "colebrook" if path.stem.endswith("_PC") else "nikuradse"
    pandapipes.pipeflow(net, friction_model=model, **TIGHT)
    return {
        "path": str(path),
        "friction_model": model,
        "gauge": net.res_junction.p_bar.tolist(),
        "reynolds": net.res_pipe.reynolds.tolist(),
        "stanet": net.junction.p_stanet.tolist() if "p_stanet" in net.junction else None,
    }


def seconds(factors):
    """The time of a default run of Schutterwald at each share of its demand."""
    net, times = pandapipes.from_json(str(SCHUTTERWALD)), []
    demand = net.sink.mdot_kg_per_s.copy()
    for factor in factors:
        net.sink["mdot_kg_per_s"] = factor * demand
        began = process_time()
        pandapipes.pipeflow(net, use_numba=False)
        times.append(process_time() - began)
    return times


if __name__ == "__main__":
    factors = np.linspace(0.9, 1.1, 11).tolist()
    found = {"version": pandapipes.__version__, "factors": factors, "seconds": seconds(factors)}
    paths = FILES.glob("stanet_test_networks/gas_cases/*/*.json")
    found["networks"] = {p.stem: solve(p) for p in paths} | {"schutterwald": solve(SCHUTTERWALD)}
    Path(sys.argv[1]).write_text(json.dumps(found))
