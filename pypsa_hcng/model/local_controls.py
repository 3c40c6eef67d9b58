"""Compressors and resistors that work on the gas of the bus upstream."""

from dataclasses import replace

import numpy as np

from pypsa_hcng.kinds import modes
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.shares import Tracking
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.problem import NonlinearConstraint
from pypsa_hcng.physics import laws


def _localise(model: GasModel, tracking: Tracking, law: NonlinearConstraint, rows: Rows) -> None:
    at = law.step, rows.names.get_indexer(law.names)
    ends = [(law.step, rows.bus(end)[at[1]]) for end in ("bus0", "bus1")]
    efficiency = modes.drive_efficiency(rows)[at] if law.name == "compressor work" else None

    def local(share0: Array, share1: Array, p0: Array, p1: Array, flow: Array) -> Array:
        fluid = tracking.nodes.blends(np.where(np.real(flow) < 0, share1, share0))
        if efficiency is not None:
            return laws.compressor_work(p0, p1, flow, fluid) / efficiency
        drag, diameter = rows["drag_factor"][at], rows["diameter"][at]
        return laws.resistor_residual(p0, p1, flow, drag, diameter, fluid)

    states = [labels[end] for labels in (tracking.shares, model.pressure) for end in ends]
    flow = model.labels("Link-p", rows.names)[at]
    law.terms = [replace(law.terms[0], function=local, arguments=(*states, flow))]


def follow_local_blend(model: GasModel, tracking: Tracking) -> None:
    """Restate the laws of compressor work and drag, once defined, at the local blend."""
    kinds = {"compressor work": "Compressor", "resistor law": "Resistor"}
    for law in (law for law in model.laws if law.name in kinds):
        _localise(model, tracking, law, model.view.kind(kinds[law.name]))
