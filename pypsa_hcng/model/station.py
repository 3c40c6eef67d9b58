"""The limits of hydrogen storage and mixing zones that PyPSA's rows cannot state."""

import numpy as np

from pypsa_hcng.kinds import companions
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.view import Rows


def capacity(model: GasModel, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `p_nom` as a constant plus a variable, one of which is 0 or -1."""
    variable = model.labels(f"{rows.component}-p_nom", rows.names)
    return np.where(variable < 0, rows["p_nom"], 0.0), variable


def _lose_from_initial_level(model: GasModel, rows: Rows) -> None:
    """PyPSA spares a given initial level the standing loss of the first step; (44) does not."""
    steps = model.view.steps
    lost = rows["state_of_charge_initial"] * (1 - (1 - rows["standing_loss"]) ** steps.hours)
    given = (rows["cyclic_state_of_charge"] == 0) & (rows["cyclic_state_of_charge_per_period"] == 0)
    first = steps.first[:, None] & rows.active & given & (lost > 0)
    if first.any():
        balance = labels.editable(model.m, "StorageUnit-energy_balance")
        where = labels.positions(balance, steps, rows.names)
        balance["rhs"].values.reshape(-1)[where[first]] += lost[first]


def define_storage_levels(model: GasModel) -> None:
    """(43) and the lower limit of (46)."""
    rows = model.view.kind("HydrogenStorage")
    if not len(rows):
        return
    _lose_from_initial_level(model, rows)
    level = model.labels("StorageUnit-state_of_charge", rows.names)
    fixed, built = capacity(model, rows)
    end = np.where(np.isnan(rows["level_end"]), rows["level_start"], rows["level_end"])
    held = model.view.steps.last[:, None] & ~np.isnan(end)
    share = np.where(held, end, rows["level_min"])
    labels.add_rows(
        model.m,
        "storage_level",
        [(1.0, level), (-share, built)],
        np.where(held, "=", ">="),
        share * fixed,
        rows.active & (held | (share > 0)),
    )


def define_capped_zone_capacity(model: GasModel) -> None:
    """The blended and the unblended flow of a zone with a cap share its capacity."""
    rows = model.view.kind("MixingZone")
    if not len(rows):
        return
    plain = model.labels("Process-p", rows.names + companions.UNBLENDED.suffix)
    fixed, built = capacity(model, rows)
    labels.add_rows(
        model.m,
        "zone_capacity",
        [(1.0, model.labels("Process-p", rows.names)), (1.0, plain), (-rows["p_max_pu"], built)],
        "<=",
        rows["p_max_pu"] * fixed,
        rows.active & ~np.isnan(rows["h2_max"]),
    )
