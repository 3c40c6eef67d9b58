"""The modes of the controls: linear rows for a single mode, and a search among several."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pypsa_hcng.kinds import CONTROLS, companions, modes, present
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import NonlinearConstraint, Term
from pypsa_hcng.physics import tolerances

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
    """A `ModeConstraint` for the rows that have several modes."""
    for kind, rows in present(model.view, CONTROLS):
        table = kind.modes(rows)
        step, which = np.nonzero(table.allowed.sum(axis=2) > 1)
        if not len(step):
            continue
        outlet = step, rows.bus("bus1")[which]
        # A wrong flow direction is the cheaper breach, so that it shows which mode is wanted.
        unit = np.full((len(step), 6), model.scales.throughput)
        unit[:, [modes.OUTLET_LOW, modes.OUTLET_HIGH]] = model.scales.drop[outlet][:, None]
        allowed = np.full(unit.shape, tolerances.balance(model.scales.throughput) / 10)
        level = model.scales.level[outlet]
        allowed[:, [modes.OUTLET_LOW, modes.OUTLET_HIGH]] = tolerances.pressure(level, level)[
            :, None
        ]
        margin = (tolerances.SOLVER_MARGIN * allowed / unit).ravel()
        model.constraints.append(
            ModeConstraint(
                name=f"{kind.name.lower()} mode",
                step=np.repeat(step, 6),
                names=np.repeat(rows.names.to_numpy()[which], 6),
                unit=np.ones(unit.size),
                tolerance=lambda x, margin=margin: margin,  # type: ignore[misc]
                terms=[],
                equality=False,
                variables=_variables(model, rows)[step, which],
                limits=table.limits[step, which] / unit[:, None, :, None],
                allowed=table.allowed[step, which],
                mode=np.broadcast_to(table.usual, rows.active.shape)[step, which],
                origin=kind,
                switches=np.zeros(len(step), int),
            )
        )
