"""Hydrogen storage, (43)-(48)."""

from collections.abc import Iterator

import numpy as np
from linopy import Model

from pypsa_hcng.kinds.base import Fault, Kind
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.network.view import Rows


def _lose_from_initial_level(rows: Rows, m: Model) -> None:
    """PyPSA spares a given initial level the standing loss of the first step; (44) does not."""
    steps = rows.view.steps
    lost = rows["state_of_charge_initial"] * (1 - (1 - rows["standing_loss"]) ** steps.hours)
    given = (rows["cyclic_state_of_charge"] == 0) & (rows["cyclic_state_of_charge_per_period"] == 0)
    first = steps.first[:, None] & rows.active & given & (lost > 0)
    if first.any():
        balance = pypsa_compat.editable(m, "StorageUnit-energy_balance")
        where = labels.positions(balance, steps, rows.names)
        balance["rhs"].values.reshape(-1)[where[first]] += lost[first]


#: Set while a rolling window is solved, whose end level is not the storage's own to fix.
OPEN_END = "hcng_open_end"


class HydrogenStorage(Kind):
    unusable = {"sign": (1, "State it in MW and MWh.")}
    ordered = (("level_min", "level_start", "level_max"), ("level_min", "level_end", "level_max"))
    managed = {
        "p_nom": "e_nom in MWh, with charge_rate and discharge_rate",
        "max_hours": "e_nom and level_max",
        "p_max_pu": "discharge_rate",
        "p_min_pu": "charge_rate",
        "state_of_charge_initial": "level_start",
        **dict.fromkeys(
            (
                "cyclic_state_of_charge",
                "cyclic_state_of_charge_per_period",
                "state_of_charge_initial_per_period",
            ),
            "level_start and level_end",
        ),
    }
    costs = ("charge_cost",)
    pure_ports = {"bus": 1.0}
    impure = "is on a bus of the blend. Use a hydrogen bus."
    pure_inputs = (("bus", "hydrogen", "Use a hydrogen bus, or a Store for the blend."),)

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        changes = np.abs(rows.column("level_start") - rows.column("level_end")) > 0
        yield (
            (rows.column("e_nom_extendable") > 0) & changes,
            "an extendable storage must end as it starts. Leave level_end unset.",
        )

    def derive(self, rows: Rows, tracked: bool) -> None:
        start, end, periods = (
            rows.column("level_start"),
            rows.column("level_end"),
            rows.view.by_period,
        )
        cyclic = np.isnan(start) | np.isnan(end) | (start == end)
        cyclic &= rows.native(OPEN_END, 0) == 0
        rows.manage("p_min_pu", -rows.column("charge_rate"))
        rows.manage("cyclic_state_of_charge", 1.0 * (cyclic & (not periods)))
        rows.write("cyclic_state_of_charge_per_period", cyclic & periods)
        rows.write("state_of_charge_initial_per_period", ~cyclic & periods)
        initial = np.where(cyclic, 0.0, start * rows.column("e_nom"))
        rows.manage("state_of_charge_initial", initial, overrule=cyclic)

    def constrain(self, rows: Rows, m: Model) -> None:
        """The end level of (43), the lower limit of (46), and the cost of charging in (24)."""
        _lose_from_initial_level(rows, m)
        steps, (fixed, built) = rows.view.steps, labels.capacity(m, rows)
        end = np.where(np.isnan(rows["level_end"]), rows["level_start"], rows["level_end"])
        held = steps.last[:, None] & ~np.isnan(end) & ~(rows[OPEN_END] > 0)
        share = np.where(held, end, rows["level_min"])
        terms = [(1.0, labels.of(m, rows, "state_of_charge")), (-share, built)]
        sign, limited = np.where(held, "=", ">="), rows.active & (held | (share > 0))
        labels.add_rows(m, "storage_level", terms, sign, share * fixed, limited)
        labels.add_cost(m, rows["charge_cost"] * steps.weight, labels.of(m, rows, "p_store"))
