"""Extendable pipes: a row stands for a number of parallel strands that the optimiser chooses.

The pipe law holds for the flow in one strand, and the row carries that flow times their number.
Unlike s² · ΔΦ = k · m|m|, this stays regular at s = 0, where it leaves the pressures free.
"""

import numpy as np

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.numerics.programme import NonlinearConstraint, Term
from pypsa_hcng.physics import tolerances

#: A capacity below this share of the greatest flow is the solver's way of building nothing.
_NOTHING = 1e-6


def define_strands(model: GasModel) -> None:
    """The number of strands of each extendable pipe, and the flow in one of them."""
    m, pipes = model.m, model.view.pipes
    model.strands, model.strand_flow = np.full((2, *pipes.active.shape), -1)
    if not (chosen := pipes.chosen.any(axis=0)).any():
        return
    strand = pipes["p_nom_strand"][0, chosen]
    least, most = (pipes[x][0, chosen] / strand for x in ("p_nom_min", "p_nom_max"))
    model.strands[:, chosen] = count = labels.add_variable(
        m, "strands", np.zeros(len(strand)), np.inf
    )
    terms = [(strand, count), (-1.0, labels.of(m, pipes, "p_nom")[0, chosen])]
    labels.add_rows(m, "strands", terms, "=", 0.0)
    model.strands[~pipes.chosen] = -1
    at = np.nonzero(pipes.chosen & pipes.in_service)
    model.strand_flow[at] = labels.add_variable(
        m, "strand_flow", np.full(len(at[0]), -np.inf), np.inf
    )

    usual = np.zeros(len(pipes))
    usual[chosen] = np.clip(model.scales.throughput / strand / 2, least, np.maximum(most, 1e-3))
    module = pipes["p_nom_mod"][0] / pipes["p_nom_strand"][0]
    usual[chosen] = np.maximum(np.minimum(usual[chosen], np.maximum(least, 3.0)), module[chosen])
    flow, size = model.flow[at], (model.scales.flow * usual)[at]
    model.hints.append((count, usual[chosen], usual[chosen]))

    def tolerance(x: np.ndarray) -> np.ndarray:
        peak = np.abs(x[model.flow[model.flow >= 0]]).max()
        return tolerances.SOLVER_MARGIN * tolerances.balance(peak)

    each, arguments = np.arange(len(flow)), (model.strands[at], model.strand_flow[at])
    if len(each):
        model.constraints.append(
            NonlinearConstraint(
                "flow of the strands",
                at[0],
                pipes.names.to_numpy()[at[1]],
                size / 4,
                tolerance,
                [Term(np.multiply, arguments, each)],
                [(each, -1.0, flow)],
            )
        )


def round_off_unbuilt(model: GasModel) -> None:
    """Write 0 for the solved capacities of hydraulic rows that are within rounding of it."""
    edges = model.view.kind(*HYDRAULIC)
    if edges.chosen.any():
        slight = edges.native("p_nom_opt") < _NOTHING * np.abs(edges.result("p0")).max() + 1e-7
        edges.write("p_nom_opt", 0.0, slight & (edges.native("p_nom_extendable") > 0))
