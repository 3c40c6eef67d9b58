import logging
import os

os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
os.environ["MPLBACKEND"] = "Agg"
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
    os.environ.setdefault(variable, "1")

import pypsa  # noqa: E402

import pypsa_hcng  # noqa: E402, F401

pypsa.options.api.legacy_string_dtype = True
pypsa.options.params.optimize.include_objective_constant = True
pypsa.options.params.optimize.log_to_console = False
for name in ("pypsa", "linopy"):
    logging.getLogger(name).setLevel(logging.WARNING)
