"""What the relaxation, the penalty model and the SOS2 model have in common."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.options import Options
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import laws
from pypsa_hcng.solve.paper.curves import Curve, add_rows

_COVERED = ("pipe law", "line pack", "initial line pack")
_ONE_MODE = "Leave it one mode: set its bypass, reversible and switchable to False"
_MENDS = {
    "compressor work": "Give it a fuel_share in place of its drive",
    "compressor mode": _ONE_MODE,
    "regulator mode": "Leave it one mode: set its bypass and switchable to False",
    "valve mode": "Set its switchable to False",
    "resistor mode": "Replace it with a pipe",
    "resistor law": "Replace it with a pipe",
    "velocity limit": "Leave its velocity_max unset",
}
_OTHERWISE = "use n.hcng.optimize(method='auto')."


def refuse_tracking(options: Options) -> None:
    """The paper has one blend for the whole network."""
    if options.blending != "fixed":
        raise ValueError(
            f"The paper's formulations do not cover blending={options.blending!r}. Leave it at "
            f"'fixed', or {_OTHERWISE}"
        )


def refuse_other_laws(model: GasModel) -> None:
    """Refuse each of `model.laws` that has no stand-in here."""
    refuse(
        [
            f"{format_names(np.unique(law.names))}: the paper's formulations do not cover the "
            f"{law.name}. {_MENDS.get(law.name, 'Remove it')}, or {_OTHERWISE}"
            for law in model.laws
            if law.name not in _COVERED
        ]
    )


class PressureBounds(NamedTuple):
    """Pressure bounds in bar, as (state, gas bus) arrays."""

    low: np.ndarray
    high: np.ndarray


class PipeIndex:
    """The pipes of a model as flat arrays.

    A state is a step, or the moment before a run's first step if that has pressures of its own.
    A row is a pipe in a step. A node is a bus with a pipe, in a step.
    """

    def __init__(self, model: GasModel) -> None:
        view = model.view
        self.model, self.m, self.view, self.fluid = model, model.m, view, view.fluid
        #: The step of each state, and its (state, gas bus) labels.
        self.states = np.arange(view.steps.size)
        self.pressure, self.content = model.pressure, model.content
        low, high = view.pressure_bounds
        if model.start_pressure.size:
            start = model.m.variables["HCNG-start_pressure"]
            self.states = np.r_[self.states, np.flatnonzero(view.steps.first)]
            self.pressure = np.r_[self.pressure, model.start_pressure]
            self.content = np.r_[self.content, model.start_content]
            low = np.r_[low, start.lower.values.reshape(-1, low.shape[1])]
            high = np.r_[high, start.upper.values.reshape(-1, low.shape[1])]
        self.limits = PressureBounds(low, high)
        self.stores = model.options.storage(view) != "steady"

        self.rows = np.nonzero(view.pipes.active)
        self.ends = self._ends(self.rows)
        self.pipe = view.geometry.take(self.rows)
        self.flow = model.flow[self.rows]
        self.nodes = np.nonzero(view.at_both_ends(view.pipes.active.astype(float)))
        #: Like `rows`, `ends` and `pipe`, but over all states.
        self.volumes = np.nonzero(view.pipes.active[self.states])
        self.volume_ends = self._ends(self.volumes)
        self.volume = view.geometry.take((self.states[self.volumes[0]], self.volumes[1]))

    def _ends(self, rows: tuple[np.ndarray, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(rows[0], self.view.pipes.bus(end)[rows[1]]) for end in ("bus0", "bus1")]

    @cached_property
    def drop(self) -> np.ndarray:
        """A typical pressure drop of each row, in bar."""
        return np.mean([self.model.scales.drop[end] for end in self.ends], axis=0)

    @cached_property
    def unit(self) -> np.ndarray:
        """The fall of Φ over that drop, in bar²."""
        level = self.model.scales.level
        return self.drop * sum(laws.p_over_z(level[end], self.fluid) for end in self.ends)

    @cached_property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that the pressure limits let each row carry backward and forward, in MW."""
        (low, high), (first, second) = self.limits, self.ends
        least, most = (
            laws.driving_potential(p0[first], p1[second], self.pipe.rise, self.fluid)
            for p0, p1 in ((low, high), (high, low))
        )
        backward, forward = (
            laws.flow_at_loss(np.maximum(loss, 0), self.pipe, self.fluid) for loss in (-least, most)
        )
        return backward, forward

    def loss(self, flow: Array) -> Array:
        """The friction loss of (..., row) flows, in units."""
        return laws.friction_loss(flow, self.pipe, self.fluid) / self.unit

    @cached_property
    def curves(self) -> dict[str, tuple[Curve, np.ndarray]]:
        """The convex functions of pressure in the pipe law, and their (step, gas bus) labels."""
        curves: dict[str, Curve] = {"potential": lambda p: laws.potential(p, self.fluid)}
        if self.pipe.rise.any():
            curves["head"] = lambda p: laws.p_over_z(p, self.fluid) ** 2
        found, free = {}, np.full(len(self.nodes[0]), np.inf)
        for name, curve in curves.items():
            variable = np.full(self.model.pressure.shape, -1)
            variable[self.nodes] = labels.add_variable(self.m, name, -free, free)
            found[name] = curve, variable
        return found

    def define_pipe_law(self, sign: Array) -> np.ndarray:
        """(9) or (17), linear in `curves` and in new variables for `sign` times the loss."""
        loss = labels.add_variable(self.m, "loss", np.full(len(self.flow), -np.inf), np.inf)
        potential = self.curves["potential"][1]
        terms = [(1 / self.unit, potential[self.ends[0]])]
        terms += [(-1 / self.unit, potential[self.ends[1]]), (-sign, loss)]
        if "head" in self.curves:
            curve, head = self.curves["head"]
            lift = laws.head(1.0, self.pipe.rise, self.fluid) / curve(1.0) / self.unit
            terms += [(-lift, head[end]) for end in self.ends]
        add_rows(self.m, "pipe_law", terms, "=", 0.0)
        return loss

    def mean_pressure(self, pressure: np.ndarray) -> np.ndarray:
        """Of each volume, from (state, gas bus) values."""
        return np.mean([pressure[end] for end in self.volume_ends], axis=0)

    def linepack(self, mean: Array) -> Array:
        """The content at (..., volume) mean pressures, in MWh."""
        return laws.linepack(mean, mean, self.volume, self.fluid)

    def define_bus_content(self, base: np.ndarray, span: np.ndarray, variable: np.ndarray) -> None:
        """Each bus stores half of `base + span · variable` for each of its volumes."""
        stored = self.content >= 0
        row_of = np.cumsum(stored).reshape(stored.shape) - 1
        row = np.concatenate([row_of[end] for end in self.volume_ends])
        order = np.argsort(row, kind="stable")
        row, which = row[order], order % len(variable)
        place = np.arange(len(row)) - np.searchsorted(row, row)
        shape = place.max() + 1, stored.sum()
        coefficients, variables = np.zeros(shape), np.full(shape, -1)
        coefficients[place, row], variables[place, row] = -span[which] / 2, variable[which]
        terms = [(1.0, self.content[stored]), *zip(coefficients, variables, strict=True)]
        total = np.bincount(row, base[which] / 2, shape[1])
        add_rows(self.m, "bus_content", terms, "=", total)
