"""Compressors: their pressure ratios, and the fuel or power that they take."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from linopy import Model

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.base import (
    Control,
    Fault,
    Hydraulics,
    Result,
    allow_reverse,
    leave_unlimited,
    reverse_faults,
)
from pypsa_hcng.kinds.law import Law, LawTerm
from pypsa_hcng.kinds.modes import BACKWARD, CLOSED, FORWARD, OPEN, Band, Modes
from pypsa_hcng.network import labels
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import laws, tolerances
from pypsa_hcng.physics.gas import Fluid

#: Adiabatic work per unit of input, for a drive without an `efficiency`.
_GAS_DRIVE, _ELECTRIC_DRIVE = 0.3, 0.8


class _Drive(NamedTuple):
    efficiency: Array


def _drive(rows: Rows) -> _Drive:
    usual = np.where(rows.text("drive") == "gas", _GAS_DRIVE, _ELECTRIC_DRIVE)
    return _Drive(np.where(np.isnan(rows["efficiency"]), usual, rows["efficiency"]))


def _input(fluid: Fluid, drive: _Drive, p0: Array, p1: Array, flow: Array) -> Array:
    return laws.compressor_work(p0, p1, flow, fluid) / drive.efficiency


#: A drive takes the adiabatic work over its efficiency.
WORK = Law(
    "compressor work",
    (LawTerm(_input, ("p0", "p1", "flow"), curved=False),),
    _drive,
    applies=lambda rows: rows.text("drive") != "",
    gives="fuel",
    unit="MW",
    tolerance=lambda s: tolerances.flow(s.fuel + 1e-3 * np.abs(s.flow)),
    sizes=lambda law, each, scales: (scales.throughput / 100, scales.throughput),
    remedy="Give it a fuel_share in place of its drive",
)


def _two_way(rows: Rows) -> np.ndarray:
    return rows.column("bypass") + rows.column("reversible") > 0


def _has_drive(rows: Rows) -> np.ndarray:
    """Mask of the table rows whose consumption is no fixed share of a one-way flow."""
    return (rows.column("drive") != "") | ((rows.column("fuel_share") > 0) & _two_way(rows))


class Compressor(Control):
    unusable = {"delay": Control.unusable["delay"]}
    ordered = (("ratio_min", "ratio_set", "ratio_max"),)
    managed = {
        "efficiency": "fuel_share or drive_efficiency",
        "efficiency2": "drive and efficiency",
    }
    derived_series = ("efficiency",)
    companion = companions.DRIVE
    laws = (WORK,)
    remedy = "Leave it one mode: set its bypass, reversible and switchable to False"
    results = (
        Result("p0", "compressor_flow", "MW", "flow from bus0"),
        Result("ratio", "compressor_ratio", "1", "pressure at bus1 over that at bus0"),
    )

    def faults(self, rows: Rows, new: bool) -> Iterator[Fault]:
        yield from super().faults(rows, new)
        drive, powered = rows.column("drive"), rows.column("power_bus") != ""
        yield (drive != "") & (rows.column("fuel_share") > 0), "give fuel_share or drive, not both."
        yield (drive == "electric") & ~powered, "an electric drive needs a power_bus."
        yield (drive != "electric") & powered, "power_bus needs drive='electric'."
        rated = ~np.isnan(rows.column("efficiency")) | np.isfinite(rows.column("power_max"))
        yield (drive == "") & rated, "efficiency and power_max need drive='gas' or 'electric'."

    def edit_faults(self, rows: Rows) -> Iterator[Fault]:
        yield from super().edit_faults(rows)
        yield from reverse_faults(rows, "Set bypass or reversible.")

    def add_companions(self, rows: Rows) -> None:
        companions.beside(rows, companions.DRIVE, _has_drive(rows), efficiency=0.0, p_max_pu=0.0)

    def derive(self, rows: Rows, tracked: bool) -> None:
        allow_reverse(rows, _two_way(rows))
        delivered = np.where(_has_drive(rows), 1.0, 1 / (1 + rows.column("fuel_share")))
        rows.manage("efficiency", delivered[None])
        rows.manage("efficiency2", 0.0, rows.column("power_bus") != "")
        leave_unlimited(rows)
        electric = rows.column("drive") == "electric"
        source = np.where(electric, rows.column("power_bus"), rows.column("bus0"))
        companions.follow(rows, companions.DRIVE, bus0=source, efficiency=np.zeros(len(source)))

    def modes(self, rows: Rows) -> Modes:
        free, bypass = np.isnan(rows["ratio_set"]), rows["bypass"] > 0
        low, high = (
            np.where(free, rows[end], rows["ratio_set"]) for end in ("ratio_min", "ratio_max")
        )
        modes = Modes(
            rows,
            sense=1,
            adjustable=free,
            last_resort=np.where(bypass, OPEN, CLOSED),
            fuel_share=rows["fuel_share"],
            has_drive=rows.view.steps.stack(_has_drive(rows)[None]),
            burns_gas=rows.text("drive") != "electric",
            fuel_max=rows["power_max"],
        )
        modes.allow(FORWARD, band=Band(ratio=(low, high)))
        modes.allow(BACKWARD, rows["reversible"] > 0, Band(ratio=(1 / high, 1 / low)))
        modes.allow(OPEN, bypass & free)
        modes.allow(CLOSED, ((rows["switchable"] > 0) & free) | (rows["committable"] > 0))
        return modes

    def constrain(self, rows: Rows, m: Model) -> None:
        """A drive is shut in a plain solve. Here it may take up to `power_max`."""
        super().constrain(rows, m)
        drives, owner = companions.of(rows, companions.DRIVE)
        limit = np.where(rows.in_service, rows["power_max"], 0.0)[:, owner]
        labels.set_rhs(m, "Link-fix-p-upper", rows.view.steps, drives.names, limit)

    def write_results(self, rows: Rows, found: Hydraulics) -> None:
        inlet, outlet = rows.at_ends(found.pressure)
        rows.write_result("ratio", np.where(rows.in_service, outlet / inlet, np.nan))
