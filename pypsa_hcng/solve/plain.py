"""What PyPSA's own solves and statistics do differently on a network with gas."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pypsa import Network

from pypsa_hcng.kinds.companions import METER_CARRIER, UNBLENDED
from pypsa_hcng.network import pypsa_compat, tables
from pypsa_hcng.network import report as reports
from pypsa_hcng.network.attributes import HYDRAULIC, KIND
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.results import write
from pypsa_hcng.solve.request import built_for

logger = logging.getLogger("pypsa_hcng")


def drop_gas_results(n: Network) -> None:
    """Remove the gas results and their report."""
    write.clear(n, n.snapshots, ours_only=True)
    reports.forget(n)


@contextmanager
def solving(n: Network) -> Iterator[None]:
    """Refuse to solve a model of ours without its nonlinear part."""
    if (built := built_for(n)) and (built.model.constraints or built.model.disjunctions):
        raise ValueError(
            "n.optimize.solve_model would leave out the gas laws of this model. Use "
            "n.hcng.solve_model, or n.optimize for a transport model without pressures."
        )
    yield


@contextmanager
def assigning(n: Network) -> Iterator[None]:
    """No gas result of an earlier solve may pass for one of PyPSA's."""
    yield
    drop_gas_results(n)
    edges = GasNetworkView(n).kind(*HYDRAULIC)
    ignored = ((edges["in_service"] == 0) & (np.abs(edges.result("p0")) > 1e-6)).any(axis=0)
    if ignored.any():
        logger.warning(
            "A plain PyPSA solve ignores in_service, so %s carries gas while it is out. Use "
            "n.hcng.optimize, or set p_max_pu and p_min_pu to 0.",
            format_names(edges.names[ignored]),
        )


@contextmanager
def counting(n: Network) -> Iterator[None]:
    """Count no capacity for what has no limit, or repeats the capacity of another row."""
    saved = [(c, c.static) for c in (n.c.links, n.c.processes)]
    try:
        for c, static in saved:
            kinds = tables.text(static, KIND)
            hidden = (kinds != "") & (tables.numbers(static, "p_nom") == tables.UNLIMITED)
            hidden |= (kinds == UNBLENDED.kind) | (tables.text(static, "carrier") == METER_CARRIER)
            sizes = {name: static[name].mask(hidden, 0.0) for name in ("p_nom", "p_nom_opt")}
            c.static = static.assign(**sizes)
        yield
    finally:
        for c, static in saved:
            c.static = static


def install() -> None:
    """Patch PyPSA."""
    pypsa_compat.patch_solves(solving, assigning)
    pypsa_compat.patch_statistics(counting)
    pypsa_compat.patch_maps()
