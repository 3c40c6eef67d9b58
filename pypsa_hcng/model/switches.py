"""The modes of the controls: linear rows for a single mode, and a disjunction of several."""

import numpy as np

from pypsa_hcng.kinds import CONTROLS, companions, modes, present
from pypsa_hcng.kinds.base import Control
from pypsa_hcng.kinds.modes import Modes
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.programme import Disjunction
from pypsa_hcng.physics import tolerances

#: The search among modes takes no control to carry more than this many throughputs.
_MOST_FLOW = 10


def _variables(model: GasModel, rows: Rows) -> np.ndarray:
    """(step, row, 4) labels of flow, inlet and outlet pressure, and fuel."""
    flow, fuel = (labels.of(model.m, rows, "p", x) for x in ("", companions.DRIVE.suffix))
    return np.stack([flow, *rows.at_ends(model.pressure), np.where(fuel < 0, flow, fuel)], axis=-1)


def _modes(model: GasModel, kind: Control, rows: Rows) -> tuple[Modes, np.ndarray]:
    """The modes, and the (step, row) that may be closed only by not being built."""
    table = kind.modes(rows)
    optional = rows.chosen & rows.in_service & (rows["p_nom_min"] == 0) & model.may_omit
    optional &= ~table.allowed[..., modes.CLOSED]
    table.allowed[..., modes.CLOSED] |= optional
    return table, optional


def define_single_modes(model: GasModel) -> None:
    """The linear limits of every row that has one mode."""
    for kind, rows in present(model.view, CONTROLS):
        table = _modes(model, kind, rows)[0]
        single = table.allowed.sum(axis=2) == 1
        variables = _variables(model, rows)[single][:, None]
        limits = table.limits[single][np.arange(single.sum()), table.allowed[single].argmax(1)]
        low, high = limits[:, ::2], limits[:, 1::2]
        equal = (low == -high).all(axis=2)
        used = limits[..., :4].any(axis=2)
        used[:, 1::2] &= ~equal
        sign = np.where(np.repeat(equal, 2, axis=1), "=", "<=")
        terms = [(limits[..., i], variables[..., i]) for i in range(4)]
        labels.add_rows(model.m, f"{kind.name}_mode", terms, sign, -limits[..., 4], used)


def disjunctions(model: GasModel, fewest: int) -> list[Disjunction]:
    """For each kind, the disjunction of the rows that have at least so many modes."""
    found = []
    for kind, rows in present(model.view, CONTROLS):
        table, optional = _modes(model, kind, rows)
        at = step, which = np.nonzero(table.allowed.sum(axis=2) >= fewest)
        if not len(step):
            continue
        scales, outlet = model.scales, (step, rows.bus("bus1")[which])
        variables, limits = _variables(model, rows)[at], table.limits[at]
        extent = np.array([_MOST_FLOW * scales.throughput, np.inf, np.inf, scales.throughput])
        if optional.any():  # a further variable and pair of limits: when closed, its p_nom is 0
            built = labels.of(model.m, rows, "p_nom")[at]
            variables = np.c_[variables, np.where(built < 0, variables[:, 0], built)]
            limits = np.pad(np.insert(limits, 4, 0.0, axis=3), [(0, 0), (0, 0), (0, 2), (0, 0)])
            limits[:, modes.CLOSED, -1, 4] = optional[at]
            extent = np.r_[extent, extent[0] + rows["p_nom_mod"].max()]
        in_bar = np.isin(np.arange(limits.shape[2]), [modes.OUTLET_LOW, modes.OUTLET_HIGH])
        level = scales.level[outlet][:, None]
        unit = np.where(in_bar, scales.drop[outlet][:, None], scales.throughput)
        allowed = np.where(
            in_bar, tolerances.pressure(level, level), tolerances.balance(scales.throughput) / 10
        )
        found.append(
            Disjunction(
                name=f"{kind.name.lower()} mode",
                step=step,
                names=rows.names.to_numpy()[which],
                variables=variables,
                extent=extent,
                limits=limits / unit[:, None, :, None],
                margin=tolerances.SOLVER_MARGIN * allowed / unit,
                allowed=table.allowed[at],
                usual=np.broadcast_to(table.usual, rows.active.shape)[at],
                origin=kind,
            )
        )
    return found
