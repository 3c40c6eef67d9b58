"""What compressors, regulators, valves and resistors do in a simulation, and when that changes."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from pypsa_hcng.kinds import modes
from pypsa_hcng.kinds.modes import BACKWARD, CLOSED, FORWARD, OPEN
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.physics import tolerances

#: Further modes: the outlet pressure is held, the flow is held, or drag causes the drop.
HOLD, FLOW, DRAG = range(4, 7)
#: The modes that tie the two pressures to each other.
TIED = (FORWARD, OPEN, BACKWARD, DRAG)


@dataclass
class Controls:
    """All four kinds side by side. Every array is (step, row).

    In the forward mode p1 = ratio · p0 − loss, and in the backward mode the ends swap.
    """

    mode: np.ndarray  # the one to try first
    ratio: np.ndarray
    loss: np.ndarray
    outlet: np.ndarray  # pressure to hold, or NaN
    flow: np.ndarray  # flow to hold, and otherwise a first guess
    sense: np.ndarray  # 1 if it can only raise the pressure, -1 if only lower it
    reverse: np.ndarray  # the mode that a flow against the arrow brings on
    switches: np.ndarray  # whether the mode may change
    fuel_share: np.ndarray
    per_work: np.ndarray  # input of the drive per unit of adiabatic work
    burns: np.ndarray  # whether that input is gas
    drag_factor: np.ndarray
    diameter: np.ndarray

    @classmethod
    def of(cls, shape: tuple[int, int], **given: object) -> Self:
        """Open rows of no resistance, but for what is given."""
        values = dict.fromkeys(("loss", "flow", "sense", "fuel_share", "per_work"), 0.0)
        values |= dict.fromkeys(("outlet", "drag_factor", "diameter"), np.nan)
        values |= {"mode": OPEN, "reverse": CLOSED, "ratio": 1.0, "switches": False, "burns": False}
        return cls(**{k: np.broadcast_to(v, shape).copy() for k, v in (values | given).items()})  # type: ignore[call-overload]

    def take(self, steps: np.ndarray) -> Self:
        return type(self)(*(getattr(self, f.name)[steps] for f in fields(self)))

    def next_mode(
        self, mode: np.ndarray, p0: np.ndarray, p1: np.ndarray, flow: np.ndarray, small: float
    ) -> np.ndarray:
        """The mode that each row would take, seeing this state. Flows below `small` are none."""
        margin = 1e-8 * (np.abs(p0) + np.abs(p1))
        line = self.ratio * p0 - self.loss
        beyond = self.sense * (self.outlet - line)
        holds = beyond > 0
        running = np.where(holds, HOLD, FORWARD)
        aim = np.where(holds, self.outlet, line)
        forward, passing = np.isin(mode, (FORWARD, HOLD)), np.isin(mode, (OPEN, BACKWARD))
        pushed_back = (self.sense <= 0) & (p1 - self.loss * (self.sense == 0) > p0 + margin)
        rules = [
            (forward & (flow < -small), np.where(self.sense > 0, self.reverse, CLOSED)),
            (forward & (np.abs(beyond) > margin), running),
            (passing & (flow > small), np.where(self.sense == 0, CLOSED, running)),
            ((mode == CLOSED) & (p1 < aim - margin), running),
            ((mode == CLOSED) & pushed_back, self.reverse),
        ]
        chosen = np.select([rule[0] for rule in rules], [rule[1] for rule in rules], mode)
        return np.where(self.switches, chosen, mode)


def _regulating(rows: Rows, outlet: np.ndarray, free: np.ndarray, share: np.ndarray) -> dict:
    """Hold the outlet if it has a set point, and otherwise any flow that is set."""
    holds = free & ~np.isnan(outlet)
    metered = free & ~holds & ~np.isnan(rows["p_set"])
    return {
        "mode": np.select([holds, metered], [HOLD, FLOW], FORWARD),
        "outlet": np.where(holds, outlet, np.nan),
        "flow": np.where(metered, rows["p_set"] * share, 0.0),
        "switches": ~metered,
    }


def _compressors(rows: Rows, wanted: np.ndarray) -> Controls:
    free, drive = np.isnan(rows["ratio_set"]), rows.text("drive")
    bypass, reversible = rows["bypass"] > 0, rows["reversible"] > 0
    reverse = np.select([reversible & ~(bypass & free), bypass], [BACKWARD, OPEN], CLOSED)
    delivered = np.where(bypass | reversible, 1.0, 1 / (1 + rows["fuel_share"]))
    controls = Controls.of(
        free.shape,
        ratio=np.where(free, rows["ratio_min"], rows["ratio_set"]),
        sense=1.0,
        reverse=reverse,
        fuel_share=rows["fuel_share"],
        per_work=(drive != "") / modes.drive_efficiency(rows),
        burns=drive == "gas",
        **_regulating(rows, wanted[:, rows.bus("bus1")], free, delivered),
    )
    controls.mode[~free & reversible & (rows["p_set"] < 0)] = BACKWARD
    idle = (controls.mode == FORWARD) & free & bypass & (controls.ratio == 1)
    controls.mode[idle], controls.switches[idle] = OPEN, False
    return controls


def _regulators(rows: Rows, wanted: np.ndarray) -> Controls:
    own = rows["pressure_set"]
    outlet = np.where(np.isnan(own), wanted[:, rows.bus("bus1")], own)
    everywhere = np.ones(own.shape, bool)
    return Controls.of(
        own.shape,
        loss=rows["drop_min"],
        sense=-1.0,
        reverse=np.where(rows["bypass"] > 0, OPEN, CLOSED),
        **_regulating(rows, outlet, everywhere, everywhere),
    )


def _valves(rows: Rows, wanted: np.ndarray) -> Controls:
    return Controls.of(rows["open"].shape, mode=np.where(rows["open"] > 0, OPEN, CLOSED))


def _resistors(rows: Rows, wanted: np.ndarray) -> Controls:
    loss = np.nan_to_num(rows["pressure_loss"])
    return Controls.of(
        loss.shape,
        mode=np.select([rows["drag_factor"] > 0, loss > 0], [DRAG, FORWARD], OPEN),
        loss=loss,
        reverse=BACKWARD,
        switches=loss > 0,
        drag_factor=rows["drag_factor"],
        diameter=rows["diameter"],
    )


def _follow_dispatch(controls: Controls, rows: Rows, kind: str, small: float) -> None:
    """Keep the modes and the pressure ratios that a dispatch chose."""
    view = rows.view
    p0, p1 = (view.buses["pressure"][:, rows.bus(end)] for end in ("bus0", "bus1"))
    flow, fuel = rows.result("p0"), np.zeros(p0.shape)
    if kind == "Compressor":
        drives = view.rows("Link", modes.drive_names(rows))
        fuel[:, modes.drive_names(rows).get_indexer(drives.names)] = drives.result("p0")
    table = modes.modes_of(view, kind)
    point = np.stack([flow, p0, p1, fuel, np.ones_like(p0)], axis=-1)
    in_bar = np.isin(np.arange(6), [modes.OUTLET_LOW, modes.OUTLET_HIGH])
    unit = np.where(in_bar, tolerances.pressure(p0, p1)[..., None, None], small)
    miss = (np.einsum("srmlc,src->srml", table.limits, point) / unit).max(axis=3)
    # Of the modes that fit, a shut one is the most exact: it has no flow at all.
    miss = np.maximum(miss, 1) - 0.5 * (np.arange(4) == CLOSED)
    mode = np.where(table.allowed, miss, np.inf).argmin(axis=2)
    if kind in ("Compressor", "Regulator"):
        controls.ratio, controls.loss = np.where(mode == BACKWARD, p0 / p1, p1 / p0), 0 * p0
    if kind == "Regulator":
        mode = np.where((mode == FORWARD) & ~np.isnan(rows["pressure_set"]), HOLD, mode)
    controls.mode = np.where(table.allowed.any(axis=2), mode, controls.mode)
    controls.flow, controls.switches[:] = -rows.result("p1"), False


def rows_of(view: GasNetworkView) -> dict[str, Rows]:
    """The kinds that the network has, in the order of the columns of `Controls`."""
    if not len(view.kind(*modes.KINDS)):
        return {}
    return {kind: view.kind(kind) for kind in modes.KINDS if len(view.kind(kind))}


def controls_of(view: GasNetworkView, wanted: np.ndarray, dispatch: bool, small: float) -> Controls:
    """Read the set points. `wanted` are the bus pressures that no supply of their own holds."""
    readers = dict(zip(modes.KINDS, (_compressors, _regulators, _valves, _resistors), strict=True))
    parts = [Controls.of((view.steps.size, 0))]
    for kind, rows in rows_of(view).items():
        part = readers[kind](rows, wanted)
        if dispatch:
            _follow_dispatch(part, rows, kind, small)
        part.mode[~rows.active], part.switches[~rows.active] = CLOSED, False
        parts.append(part)
    return Controls(
        *(np.concatenate([getattr(part, f.name) for part in parts], 1) for f in fields(Controls))
    )
