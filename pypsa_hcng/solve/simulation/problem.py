"""The data and the unknowns of a simulation, and what its controls do."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pypsa_hcng.kinds import CONTROLS, present
from pypsa_hcng.kinds.base import Control
from pypsa_hcng.kinds.law import Law, State
from pypsa_hcng.kinds.modes import BACKWARD, CLOSED, FORWARD, OPEN, Band, Modes
from pypsa_hcng.kinds.pipeline import last_in_service, through_outages
from pypsa_hcng.network.view import PRESSURE_FLOOR, GasNetworkView, Rows, connected
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.laws import Geometry, take

#: Further modes: the outlet pressure is held, the flow is held, or the kind's law gives the drop.
HOLD, FLOW, BY_LAW = range(4, 7)
#: The modes that tie the two pressures to each other.
TIED = (FORWARD, OPEN, BACKWARD, BY_LAW)


class ControlLaw(NamedTuple):
    """A law of one kind, with (step, control) arrays that span all kinds."""

    law: Law
    applies: np.ndarray
    geometry: Any


@dataclass
class Controls:
    """The controls of all kinds side by side. Every array is (step, row).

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
    burns: np.ndarray  # whether the fuel is gas
    laws: list[ControlLaw]

    def take(self, steps: np.ndarray) -> Self:
        arrays = {f.name: getattr(self, f.name)[steps] for f in fields(self) if f.name != "laws"}
        laws = [ControlLaw(law, on[steps], take(shape, steps)) for law, on, shape in self.laws]
        return replace(self, **arrays, laws=laws)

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


def _set_points(modes: Modes, wanted: np.ndarray) -> dict[str, Array]:
    """A control holds its outlet if that has a set point, or else any flow that is set.

    Without either it does the least that its forward mode allows.
    """
    rows, allowed, sense = modes.rows, modes.allowed, modes.sense
    band = modes.bands.get(FORWARD, Band())
    ratio, loss = band.ratio[sense < 0], np.nan_to_num(band.drop[sense > 0])
    outlet = np.where(np.isnan(modes.outlet), wanted[:, rows.bus("bus1")], modes.outlet)
    holds = modes.adjustable & ~np.isnan(outlet)
    metered = modes.adjustable & ~holds & ~np.isnan(rows["p_set"])
    free = modes.adjustable & ~holds & ~metered
    bypassed = free & allowed[..., OPEN] & (sense > 0) & (ratio == 1)
    turned = ~(holds | metered | free) & allowed[..., BACKWARD] & (sense > 0) & (rows["p_set"] < 0)
    return {
        "mode": np.select(
            [holds, metered, bypassed, turned], [HOLD, FLOW, OPEN, BACKWARD], modes.usual
        ),
        "ratio": ratio,
        "loss": loss,
        "outlet": np.where(holds, outlet, np.nan),
        "flow": np.where(metered, rows["p_set"] / modes.draw, 0.0),
        "sense": sense,
        "reverse": np.where(
            allowed[..., OPEN], OPEN, np.where(allowed[..., BACKWARD], BACKWARD, modes.last_resort)
        ),
        "switches": allowed[..., FORWARD] & ~metered & ~bypassed,
        "fuel_share": modes.fuel_share,
        "burns": modes.burns_gas,
    }


def _as_dispatched(modes: Modes, state: State) -> dict[str, Array]:
    """The modes and the pressure ratios that a dispatch chose."""
    # Of the modes that fit, a shut one is the most exact: it has no flow at all.
    mode = (np.maximum(modes.misses(state)[2], 1) - 0.5 * (np.arange(4) == CLOSED)).argmin(axis=2)
    chosen = {
        "mode": np.where((mode == FORWARD) & ~np.isnan(modes.outlet), HOLD, mode),
        "flow": -modes.rows.result("p1"),
        "switches": False,
    }
    if modes.sense:
        ratio = np.where(mode == BACKWARD, state.p0 / state.p1, state.p1 / state.p0)
        chosen |= {"ratio": ratio, "loss": 0.0}
    return chosen


def columns_of(view: GasNetworkView) -> list[tuple[Control, Rows, slice]]:
    """Each kind of control that the network has, with its columns in `Controls`."""
    parts, start = [], 0
    for kind, rows in present(view, CONTROLS):
        parts.append((kind, rows, slice(start, start := start + len(rows))))
    return parts


def controls_of(
    view: GasNetworkView, wanted: np.ndarray, dispatch: bool, demand: float
) -> Controls:
    """Read the set points. `wanted` are the bus pressures that no supply of their own holds."""
    parts = columns_of(view)
    shape = view.steps.size, sum(len(rows) for _, rows, _ in parts)

    def spread(values: Array, part: slice, fill: Array) -> np.ndarray:
        whole = np.full(shape, fill)
        whole[:, part] = values
        return whole

    types = {"mode": int, "reverse": int, "switches": bool, "burns": bool}
    arrays: dict[str, Any] = {
        f.name: np.zeros(shape, types.get(f.name, float)) for f in fields(Controls)[:-1]
    }
    controls = Controls(**arrays, laws=[])
    for kind, rows, part in parts:
        modes = kind.modes(rows)
        settings = _set_points(modes, wanted)
        if dispatch:
            settings |= _as_dispatched(modes, kind.state(rows, demand))
        for name, values in settings.items():
            arrays[name][:, part] = values
        for law in (law for law in kind.laws if law.equality):
            applies, own = (
                spread(rows.in_service & law.applies(rows), part, False),
                law.geometry(rows),
            )
            if applies.any():
                geometry = own._make(spread(x, part, np.nan) if np.ndim(x) else x for x in own)
                controls.laws.append(ControlLaw(law, applies, geometry))
                controls.mode[applies & (not law.gives)] = BY_LAW
        controls.mode[spread(~rows.in_service, part, False)] = CLOSED
    return controls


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
    active: np.ndarray  # by pipe: whether it is in service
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

    @cached_property
    def origin(self) -> np.ndarray:
        """By (step, pipe), the step whose content the pipe has."""
        return last_in_service(self.active, self.previous)

    def kept(self, content: np.ndarray) -> np.ndarray:
        """The content, with that of the pipes that are out of service left as it was."""
        if self.active.all():
            return content
        return through_outages(content, self.before, self.active, self.origin)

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
        zone = connected(np.c_[both, both[::-1], outlets], size, "strong")
        fixed = np.zeros(zone.max() + 1, bool)
        fixed[zone[~np.isnan(self.held.ravel())]] = True
        fixed[zone[outlets[1, zone[outlets[0]] != zone[outlets[1]]]]] = True
        # Line pack remembers a pressure, but around a cycle only one that is fixed at some time.
        piped = zone[self.pipe_nodes[0]]
        remembers = self.active & (self.per_hour > 0)
        if self.cyclic:
            remembers &= fixed[piped].any(axis=0)
        fixed[piped[remembers]] = True
        return np.where(fixed[zone], -1, zone).reshape(self.feed.shape)
