"""What the parts of the gas model share while they are defined."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from linopy import Model

from pypsa_hcng.network import labels
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.scales import Scales, scales_of
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.numerics import linopy_bridge
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.problem import NonlinearConstraint, Problem, Term

if TYPE_CHECKING:
    from pypsa_hcng.model.shares import Tracking


def _none() -> np.ndarray:
    return np.zeros((0, 0), int)


@dataclass
class GasModel:
    """PyPSA's linopy model, the labels of the gas variables in it, and the nonlinear laws."""

    m: Model
    view: GasNetworkView
    options: Options
    laws: list[NonlinearConstraint] = field(default_factory=list)
    #: (step, gas bus)
    pressure: np.ndarray = field(default_factory=_none)
    #: (step, gas bus): the energy in the bus's line pack Store, or -1.
    content: np.ndarray = field(default_factory=_none)
    #: (run, gas bus), before each run's first step; empty unless the start is free or given.
    start_pressure: np.ndarray = field(default_factory=_none)
    start_content: np.ndarray = field(default_factory=_none)
    #: (labels, first guess, reach). A step of one reach makes an error of about one unit in a law.
    hints: list[tuple[np.ndarray, Array, Array]] = field(default_factory=list)
    #: The labels of tracked blending, if it is on.
    tracking: "Tracking | None" = None

    @cached_property
    def scales(self) -> Scales:
        return scales_of(self.view)

    @cached_property
    def flow(self) -> np.ndarray:
        """(step, pipe): the mean flow, or -1."""
        return self.labels("Link-p", self.view.pipes.names)

    def labels(self, variable: str, names: pd.Index) -> np.ndarray:
        """(step, name) labels of one of PyPSA's variables."""
        return labels.variable(self.m, variable, self.view.steps, names)

    def pipe_term(
        self,
        function: Callable[..., Array],
        arguments: tuple[np.ndarray, ...],
        pipes: tuple[np.ndarray, np.ndarray],
        floor: np.ndarray | None = None,
    ) -> Term:
        """A term `function(fluid, *arguments)` with one row for each of some (step, pipe)."""
        rows = np.arange(len(pipes[0]))
        if self.tracking is None:
            return Term(partial(function, self.view.fluid), arguments, rows, floor)
        blends, shares = self.tracking.nodes.blends, self.tracking.contents.shares[pipes]
        return Term(lambda y, *rest: function(blends(y), *rest), (shares, *arguments), rows, floor)


def problem_of(model: GasModel) -> Problem:
    """The whole model as matrices, with the first guess and the step scales of its hints."""
    problem = linopy_bridge.read_problem(model.m, model.laws)
    start, step_scale = problem.start, problem.step_scale
    for columns, guess, step in model.hints:
        used = columns >= 0
        start[columns[used]] = np.broadcast_to(guess, columns.shape)[used]
        step_scale[columns[used]] = np.broadcast_to(step, columns.shape)[used]
    for component, level in (("Store", "e"), ("StorageUnit", "state_of_charge")):
        rows = model.view.rows(component)
        held = model.labels(f"{component}-{level}", rows.names)
        start[held[held >= 0]] = rows[f"{level}_initial"][held >= 0]
    return problem
