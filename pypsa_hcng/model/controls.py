"""Compressors, regulators, valves and resistors."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pypsa_hcng.kinds import modes
from pypsa_hcng.kinds.modes import Modes
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.problem import NonlinearConstraint, Term
from pypsa_hcng.physics import laws, tolerances

_MOST_SWITCHES = 6
_ON_BORDER = 1e-5


@dataclass(kw_only=True)
class ModeConstraint(NonlinearConstraint):
    """Rows that may be in one of several modes: the limits of the mode chosen for now.

    A row changes to the nearest other mode when its own cannot be met, and tries another when it
    presses against a limit that the other lacks. That is a local search, and proves nothing.
    """

    discrete: ClassVar[bool] = True
    variables: np.ndarray  # (element, 4) labels
    limits: np.ndarray  # (element, mode, limit, 5), scaled by the unit
    allowed: np.ndarray  # (element, mode)
    mode: np.ndarray
    switches: np.ndarray

    def __post_init__(self) -> None:
        self._choose(self.mode)

    def _choose(self, mode: np.ndarray) -> None:
        self.mode = mode
        chosen = self.limits[np.arange(len(mode)), mode].reshape(-1, 5)
        rows = np.arange(len(chosen))
        idle = ~chosen[:, :4].any(axis=1)

        def excess(*values: Array) -> Array:
            return sum(chosen[:, i] * v for i, v in enumerate(values)) + chosen[:, 4] - idle

        arguments = tuple(np.repeat(self.variables, self.limits.shape[2], axis=0).T)
        self.terms = [Term(excess, arguments, rows)]

    def revise(self, x: np.ndarray, multipliers: np.ndarray, settled: bool) -> bool:
        count, each = len(self.mode), np.arange(len(self.mode))
        excess = np.einsum("emlc,ec->eml", self.limits, np.c_[x[self.variables], np.ones(count)])
        breach = np.where(self.allowed[..., None], np.maximum(excess, 0), np.inf)
        own = breach[each, self.mode].sum(axis=1)
        breach[each, self.mode] = np.inf
        distance = breach.sum(axis=2)
        # A mode is no help if one of its own limits stands against the way that the row presses.
        pressing = np.maximum(multipliers.reshape(count, -1), 0)
        normals = self.limits[..., :4]
        normals = normals / np.maximum(np.linalg.norm(normals, axis=3, keepdims=True), 1e-300)
        hardest = normals[each, self.mode, pressing.argmax(axis=1)]
        against = np.einsum("emlc,ec->eml", normals, hardest) > 0.5
        blocked = (against & (excess > -_ON_BORDER)).any(axis=2)

        broken = own > _ON_BORDER
        if broken.any():
            ranked = distance + 1e3 * blocked
            change = broken & (settled | (distance.min(axis=1) < own))
        else:
            # Pressures may well be free to meet another mode; a flow must be there already.
            on_fuel = pressing.argmax(axis=1) >= modes.FUEL_LOW
            far = breach[..., : modes.OUTLET_LOW].sum(axis=2) > _ON_BORDER
            far |= on_fuel[:, None] & (breach[..., : modes.FUEL_LOW].sum(axis=2) > _ON_BORDER)
            ranked = np.where(blocked | far, np.inf, distance)
            change = settled & (pressing.max(axis=1) > 1e-4) & (self.switches < 2)
        change &= np.isfinite(ranked.min(axis=1)) & (self.switches < _MOST_SWITCHES)
        self.switches += change
        self._choose(np.where(change, ranked.argmin(axis=1), self.mode))
        return bool(change.any())


def _variables(model: GasModel, table: Modes) -> np.ndarray:
    """(step, row, 4) labels of flow, inlet and outlet pressure, and fuel."""
    rows = table.rows
    flow = model.labels("Link-p", rows.names)
    fuel = model.labels("Link-p", modes.drive_names(rows))
    ends = [model.pressure[:, rows.bus(end)] for end in ("bus0", "bus1")]
    return np.stack([flow, *ends, np.where(fuel < 0, flow, fuel)], axis=-1)


def _tables(model: GasModel) -> list[tuple[str, Modes]]:
    view = model.view
    return [(kind, modes.modes_of(view, kind)) for kind in modes.KINDS if len(view.kind(kind))]


def define_single_modes(model: GasModel) -> None:
    """The linear limits of every row that has one mode."""
    for kind, table in _tables(model):
        single = table.allowed.sum(axis=2) == 1
        variables = _variables(model, table)[single][:, None]
        limits = table.limits[single][np.arange(single.sum()), table.allowed[single].argmax(1)]
        low, high = limits[:, ::2], limits[:, 1::2]
        equal = (low == -high).all(axis=2)
        used = limits[..., :4].any(axis=2)
        used[:, 1::2] &= ~equal
        sign = np.where(np.repeat(equal, 2, axis=1), "=", "<=")
        terms = [(limits[..., i], variables[..., i]) for i in range(4)]
        labels.add_rows(model.m, f"{kind}_mode", terms, sign, -limits[..., 4], used)
    compressors = model.view.kind("Compressor")
    drives, limit = modes.drive_names(compressors), compressors["power_max"]
    ours = model.view.rows("Link", drives).text("hcng_kind") != ""
    known = drives.isin(model.view.rows("Link", drives).names[ours])
    labels.set_rhs(model.m, "Link-fix-p-upper", model.view.steps, drives[known], limit[:, known])


def define_switches(model: GasModel) -> None:
    """A `ModeConstraint` for the rows that have several modes."""
    for kind, table in _tables(model):
        step, which = np.nonzero(table.allowed.sum(axis=2) > 1)
        if not len(step):
            continue
        outlet = step, table.rows.bus("bus1")[which]
        # A wrong flow direction is the cheaper breach, so that it shows which mode is wanted.
        unit = np.full((len(step), 6), model.scales.throughput)
        unit[:, [modes.OUTLET_LOW, modes.OUTLET_HIGH]] = model.scales.drop[outlet][:, None]
        allowed = np.full(unit.shape, tolerances.balance(model.scales.throughput) / 10)
        level = model.scales.level[outlet]
        allowed[:, [modes.OUTLET_LOW, modes.OUTLET_HIGH]] = tolerances.pressure(level, level)[
            :, None
        ]
        margin = (tolerances.SOLVER_MARGIN * allowed / unit).ravel()
        model.laws.append(
            ModeConstraint(
                name=f"{kind.lower()} mode",
                step=np.repeat(step, 6),
                names=np.repeat(table.rows.names.to_numpy()[which], 6),
                unit=np.ones(unit.size),
                tolerance=lambda x, margin=margin: margin,  # type: ignore[misc]
                terms=[],
                equality=False,
                variables=_variables(model, table)[step, which],
                limits=table.limits[step, which] / unit[:, None, :, None],
                allowed=table.allowed[step, which],
                mode=table.usual[step, which],
                switches=np.zeros(len(step), int),
            )
        )


def define_compressor_work(model: GasModel) -> None:
    """A drive takes the adiabatic work over its efficiency."""
    view, rows = model.view, model.view.kind("Compressor")
    step, which = np.nonzero(rows.active & (rows.text("drive") != ""))
    if not len(step):
        return
    efficiency = modes.drive_efficiency(rows)[step, which]
    flow, p0, p1, drive = _variables(model, modes.modes_of(view, "Compressor"))[step, which].T
    each, throughput = np.arange(len(step)), model.scales.throughput
    model.hints.append((flow, 0.0, throughput))

    def demand(p0: Array, p1: Array, flow: Array) -> Array:
        return laws.compressor_work(p0, p1, flow, view.fluid) / efficiency

    model.laws.append(
        NonlinearConstraint(
            "compressor work",
            step,
            rows.names.to_numpy()[which],
            np.full(len(step), throughput / 100),
            lambda x: tolerances.SOLVER_MARGIN * tolerances.flow(x[drive] + 1e-3 * np.abs(x[flow])),
            [Term(demand, (p0, p1, flow), each, curved=False)],
            [(each, -1.0, drive)],
        )
    )


def define_resistor_law(model: GasModel) -> None:
    """The drop of a resistor with a drag factor."""
    view, rows = model.view, model.view.kind("Resistor")
    step, which = np.nonzero(rows.active & ~np.isnan(rows["drag_factor"]))
    if not len(step):
        return
    drag, diameter = rows["drag_factor"][step, which], rows["diameter"][step, which]
    flow, p0, p1, _ = _variables(model, modes.modes_of(view, "Resistor"))[step, which].T
    inlet = step, rows.bus("bus0")[which]
    level, unit = model.scales.level[inlet], model.scales.drop[inlet]

    def residual(p0: Array, p1: Array, flow: Array) -> Array:
        return laws.resistor_residual(p0, p1, flow, drag, diameter, view.fluid)

    step_scale = np.sqrt(unit / np.maximum(-residual(level, level, np.ones(len(step))), 1e-14))
    model.hints.append((flow, 0.0, step_scale))
    model.laws.append(
        NonlinearConstraint(
            "resistor law",
            step,
            rows.names.to_numpy()[which],
            unit,
            lambda x: tolerances.SOLVER_MARGIN * tolerances.pressure(x[p0], x[p1]),
            [Term(residual, (p0, p1, flow), np.arange(len(step)), floor=step_scale)],
        )
    )
