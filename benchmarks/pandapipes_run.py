"""Time pandapipes on one of its files, and print the times and pressures as JSON.

validation.py runs this with another interpreter, as pandapipes needs an older pandas and SciPy.
"""

import json
import sys
from importlib.util import find_spec
from time import process_time

import pandapipes

if __name__ == "__main__":
    path, factors = sys.argv[1], json.loads(sys.argv[2])
    net, seconds = pandapipes.from_json(path), {}
    demand = net.sink.mdot_kg_per_s.copy()
    for numba in (False, True) if find_spec("numba") else (False,):
        times = seconds[f"pandapipes {pandapipes.__version__}{' with Numba' * numba}"] = []
        for factor in factors:
            net.sink["mdot_kg_per_s"] = factor * demand
            began = process_time()
            pandapipes.pipeflow(net, use_numba=numba)
            times.append(process_time() - began)
    print(json.dumps({"seconds": seconds, "gauge": net.res_junction.p_bar.tolist()}))
