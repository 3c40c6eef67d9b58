"""What the parts of the gas model share while they are defined."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from linopy import Model

from pypsa_hcng.kinds.law import Scales
from pypsa_hcng.kinds.pipeline import handed_on, typical_sizes
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import linopy_bridge
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.programme import Disjunction, NonlinearConstraint, Problem
from pypsa_hcng.transport.burners import LocalPort
from pypsa_hcng.transport.nodes import Nodes
from pypsa_hcng.transport.streams import Streams


def _none() -> np.ndarray:
    return np.zeros((0, 0), int)


@dataclass
class Contents:
    """Labels, -1 for a pipe that is inactive. Line pack is None in a steady state."""

    faces: np.ndarray  # (step, face)
    after: np.ndarray | None = None  # (step, pipe)
    before: np.ndarray | None = None
    #: (gas, step, pipe): the mean share.
    shares: np.ndarray = field(default_factory=_none)
    #: (gas, run, pipe): the mean share at a start that has pressures of its own.
    start_shares: np.ndarray | None = None


@dataclass
class Tracking:
    """The labels of tracked blending."""

    nodes: Nodes
    contents: Contents
    streams: Streams
    #: (gas, step, node); nodes whose shares must be equal have one label.
    shares: np.ndarray
    #: (gas, step, node): the range that the sources and the quality limits leave.
    low: np.ndarray
    high: np.ndarray
    ports: list[tuple[LocalPort, np.ndarray]] = field(default_factory=list)


@dataclass
class GasModel:
    """PyPSA's linopy model, the labels of the gas variables in it, and the nonlinear rows."""

    m: Model
    view: GasNetworkView
    options: Options
    constraints: list[NonlinearConstraint] = field(default_factory=list)
    disjunctions: list[Disjunction] = field(default_factory=list)
    #: (step, gas bus)
    pressure: np.ndarray = field(default_factory=_none)
    #: (step, gas bus): the energy in the bus's line pack Store, or -1.
    content: np.ndarray = field(default_factory=_none)
    #: (run, gas bus), before each run's first step; empty unless the start is free or given.
    start_pressure: np.ndarray = field(default_factory=_none)
    start_content: np.ndarray = field(default_factory=_none)
    #: (step, pipe): line pack after and before each step, for the pipes that have variables of
    #: their own, and else -1. With tracking all do; else extendable ones and those with outages.
    pipe_content: np.ndarray = field(default_factory=_none)
    pipe_before: np.ndarray = field(default_factory=_none)
    #: (step, pipe): for extendable pipes, their number of strands and the flow in each; else -1.
    strands: np.ndarray = field(default_factory=_none)
    strand_flow: np.ndarray = field(default_factory=_none)
    #: Whether an extendable station may stay unbuilt, and then part its pressures.
    may_omit: bool = False
    #: (labels, first guess, step scale) for the solver; see `Problem`.
    hints: list[tuple[np.ndarray, Array, Array]] = field(default_factory=list)
    #: The labels of tracked blending, if it is on.
    tracking: Tracking | None = None

    @cached_property
    def scales(self) -> Scales:
        return typical_sizes(self.view)

    @cached_property
    def handed_on(self) -> np.ndarray:
        """(run, pipe): the line pack at a given start that the pressures do not tell, or NaN."""
        kept = handed_on(self.view.pipes)
        return kept if self.options.storage(self.view) == "given" else np.full(kept.shape, np.nan)

    @cached_property
    def flow(self) -> np.ndarray:
        """(step, pipe): the mean flow, or -1."""
        return self.labels("Link-p", self.view.pipes.names)

    def labels(self, variable: str, names: pd.Index) -> np.ndarray:
        """(step, name) labels of one of PyPSA's variables."""
        return labels.variable(self.m, variable, self.view.steps, names)


def problem_of(model: GasModel) -> Problem:
    """The whole model as matrices, with the first guess and the step scales of its hints."""
    problem = linopy_bridge.read_problem(model.m, model.constraints)
    problem.disjunctions = model.disjunctions
    start, step_scale = problem.start, problem.step_scale
    for columns, guess, step in model.hints:
        used = columns >= 0
        start[columns[used]] = np.broadcast_to(guess, columns.shape)[used]
        step_scale[columns[used]] = np.broadcast_to(step, columns.shape)[used]
    for component, storage in tables.STORAGE.items():
        rows = model.view.rows(component)
        held = labels.of(model.m, rows, storage.level)
        start[held[held >= 0]] = rows[storage.initial][held >= 0]
    return problem
