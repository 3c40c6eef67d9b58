"""What the relaxation, the penalty model and the SOS2 model have in common."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_hcng.kinds.law import Elements, State
from pypsa_hcng.kinds.pipeline import LINEPACK, PIPE_LAW, flow_between
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import laws
from pypsa_hcng.solve.paper.curves import Curve, add_rows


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
        #: The laws that the model needs a stand-in for.
        self.laws = [PIPE_LAW] + [LINEPACK] * (model.options.storage(view) != "steady")

        each, volumes = Elements(view.pipes), Elements(view.pipes, steps=self.states)
        self.rows, self.ends, self.pipe = each.at, each.ends, PIPE_LAW.geometry_at(each)
        self.flow = model.flow[self.rows]
        self.nodes = np.nonzero(view.at_both_ends(view.pipes.active.astype(float)))
        #: Like `ends` and `pipe`, but over all states.
        self.volume_ends, self.volume = volumes.ends, LINEPACK.geometry_at(volumes)

    @cached_property
    def drop(self) -> np.ndarray:
        """A typical pressure drop of each row, in bar."""
        return np.mean([self.model.scales.drop[end] for end in self.ends], axis=0)

    @cached_property
    def unit(self) -> np.ndarray:
        """The fall of Φ over that drop, in bar²."""
        level = self.model.scales.level
        return self.drop * PIPE_LAW.slope(self.fluid, State(*(level[end] for end in self.ends)))

    @cached_property
    def flow_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The most that the pressure limits let each row carry backward and forward, in MW."""
        (low, high), (first, second) = self.limits, self.ends
        backward = -flow_between(low[first], high[second], self.pipe, self.fluid)
        forward = flow_between(high[first], low[second], self.pipe, self.fluid)
        return np.maximum(backward, 0), np.maximum(forward, 0)

    def loss(self, flow: Array) -> Array:
        """The friction loss of (..., row) flows, in units."""
        return -PIPE_LAW.term("flow")(self.fluid, self.pipe, flow) / self.unit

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
        return LINEPACK.total(self.fluid, self.volume, State(mean, mean))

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
