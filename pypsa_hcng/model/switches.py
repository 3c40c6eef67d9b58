"""The modes of the controls: linear rows for a single mode, and a disjunction of several."""

import numpy as np

from pypsa_hcng.kinds import CONTROLS, companions, modes, present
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


def define_single_modes(model: GasModel) -> None:
    """The linear limits of every row that has one mode."""
    for kind, rows in present(model.view, CONTROLS):
        table = kind.modes(rows)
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


def define_switches(model: GasModel) -> None:
    """A disjunction for the rows that have several modes."""
    for kind, rows in present(model.view, CONTROLS):
        table = kind.modes(rows)
        step, which = np.nonzero(table.allowed.sum(axis=2) > 1)
        if not len(step):
            continue
        scales = model.scales
        outlet = step, rows.bus("bus1")[which]
        in_bar, level = (
            np.isin(np.arange(6), [modes.OUTLET_LOW, modes.OUTLET_HIGH]),
            scales.level[outlet][:, None],
        )
        unit = np.where(in_bar, scales.drop[outlet][:, None], scales.throughput)
        allowed = np.where(
            in_bar, tolerances.pressure(level, level), tolerances.balance(scales.throughput) / 10
        )
        model.disjunctions.append(
            Disjunction(
                name=f"{kind.name.lower()} mode",
                step=step,
                names=rows.names.to_numpy()[which],
                variables=_variables(model, rows)[step, which],
                extent=np.array(
                    [_MOST_FLOW * scales.throughput, np.inf, np.inf, scales.throughput]
                ),
                limits=table.limits[step, which] / unit[:, None, :, None],
                margin=tolerances.SOLVER_MARGIN * allowed / unit,
                allowed=table.allowed[step, which],
                usual=np.broadcast_to(table.usual, rows.active.shape)[step, which],
                origin=kind,
            )
        )
