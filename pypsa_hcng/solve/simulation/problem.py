"""The data and the unknowns of a simulation, as (step, row) arrays."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pypsa_hcng.network.view import PRESSURE_FLOOR
from pypsa_hcng.physics.laws import Geometry, take
from pypsa_hcng.solve.simulation.controls import HOLD, TIED, Controls


@dataclass
class FlowState:
    """The unknowns. Squared pressure makes the pipe law nearly linear."""

    squared: np.ndarray  # by bus, in bar²; negative where the gas cannot arrive
    slack_injection: np.ndarray  # by bus: the power added by whatever holds its pressure
    flow: np.ndarray  # by pipe
    passed: np.ndarray  # by control: the flow, without any fuel
    mode: np.ndarray  # by control
    fuel: np.ndarray  # by control: what its drive takes
    content: np.ndarray  # by pipe
    share: np.ndarray  # (gas, step, node) of a tracked simulation: shares of the energy

    @property
    def pressure(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.squared, PRESSURE_FLOOR**2))

    def take(self, steps: np.ndarray) -> Self:
        return type(self)(*(getattr(self, f.name)[..., steps, :] for f in fields(self)))

    def copy(self) -> Self:
        return self.take(np.arange(len(self.squared)))

    def put(self, steps: np.ndarray | slice, other: Self) -> None:
        for f in fields(self):
            getattr(self, f.name)[..., steps, :] = getattr(other, f.name)


@dataclass
class FlowProblem:
    """Some steps of a simulation."""

    steps: np.ndarray  # their positions in the whole
    pipe_ends: np.ndarray  # (2, pipe) buses
    control_ends: np.ndarray  # (2, control) buses
    pipe: Geometry
    active: np.ndarray  # by pipe
    controls: Controls
    feed: np.ndarray  # by bus: the sum of the set points
    held: np.ndarray  # by bus: the pressure, or NaN
    #: (step, bus, port): which buses receive how much of the power taken up for a held bus.
    tap_bus: np.ndarray
    tap_rate: np.ndarray
    throughput: float
    #: (step, 1): one over the step's hours, or 0 if it stores nothing.
    per_hour: np.ndarray
    #: The step before each one, or -1 if that is not among these: then `before` is its content.
    previous: np.ndarray
    before: np.ndarray
    cyclic: bool

    def window(self, steps: np.ndarray, content: np.ndarray) -> Self:
        """A stretch of the whole, given the pipes' content in the steps that come earlier."""
        previous = self.previous[steps]
        inside = (previous >= steps[0]) & (previous <= steps[-1])
        known = ((previous >= 0) & ~inside)[:, None]
        parts = ("steps", "active", "feed", "held", "tap_bus", "tap_rate", "per_hour")
        return replace(
            self,
            pipe=take(self.pipe, steps),
            controls=self.controls.take(steps),
            previous=np.where(inside, previous - steps[0], -1),
            before=np.where(known, content[previous], self.before[steps]),
            **{name: getattr(self, name)[steps] for name in parts},
        )

    def flat(self, buses: np.ndarray) -> np.ndarray:
        """Number (..., row) buses through the steps, giving (..., step, row)."""
        return buses[..., None, :] + np.arange(0, self.feed.size, self.feed.shape[1])[:, None]

    @cached_property
    def pipe_nodes(self) -> np.ndarray:
        return self.flat(self.pipe_ends)

    @cached_property
    def control_nodes(self) -> np.ndarray:
        return self.flat(self.control_ends)

    def earlier(self, content: np.ndarray) -> np.ndarray:
        """Each pipe's content before each step."""
        return np.where(self.previous[:, None] < 0, self.before, content[self.previous])

    def packing(self, content: np.ndarray) -> np.ndarray:
        """Each pipe's inflow less its outflow."""
        return (content - self.earlier(content)) * self.per_hour

    def floating(self, mode: np.ndarray) -> np.ndarray:
        """Number the zones whose pressure nothing fixes, by (step, bus); -1 elsewhere."""
        size, tied, holds = self.feed.size, np.isin(mode, TIED), mode == HOLD
        both = np.c_[self.pipe_nodes[:, self.active], self.control_nodes[:, tied]]
        outlets = self.control_nodes[:, holds]
        ends = np.c_[both, both[::-1], outlets]
        graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
        count, zone = connected_components(graph, connection="strong")
        fixed = np.zeros(count, bool)
        fixed[zone[~np.isnan(self.held.ravel())]] = True
        fixed[zone[outlets[1, zone[outlets[0]] != zone[outlets[1]]]]] = True
        # Line pack remembers a pressure, but around a cycle only one that is fixed at some time.
        piped = zone[self.pipe_nodes[0]]
        remembers = self.active & (self.per_hour > 0)
        if self.cyclic:
            remembers &= fixed[piped].any(axis=0)
        fixed[piped[remembers]] = True
        return np.where(fixed[zone], -1, zone).reshape(self.feed.shape)
