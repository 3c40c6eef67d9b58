"""The statement of a nonlinear law, which dispatch, simulation and the check all evaluate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pypsa_hcng.network.view import Rows
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics import tolerances
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.physics.laws import take


class State(NamedTuple):
    """The quantities of some hydraulic rows: their values, or their labels in a model."""

    p0: Array = None  # bar
    p1: Array = None
    flow: Array = None  # MW from bus0 to bus1
    fuel: Array = None  # MW that a drive takes
    content: Array = None  # MWh
    #: These two only size tolerances: the step's length, and the network's peak flow in MW.
    hours: Array = 1.0
    demand: Array = 0.0


class Residuals(NamedTuple):
    """One line of the check: (step, row) errors, and the errors that are allowed."""

    name: str
    unit: str
    rows: Rows
    error: np.ndarray
    allowed: Array
    #: A simulation may break a limit and still be physical, but never an equation.
    is_limit: bool = False


class Scales(NamedTuple):
    """Typical sizes and a first guess, so that 50 mbar and 80 bar networks solve alike."""

    level: np.ndarray  # (step, gas bus): first guess of the pressure, bar
    drop: np.ndarray  # (step, gas bus): a typical pressure drop, bar
    flow: np.ndarray  # (step, pipe): the flow that causes such a drop, MW
    throughput: float  # a typical flow through the whole network, MW


class Elements:
    """The rows of a hydraulic kind in some steps, as flat arrays: by default, those in service."""

    def __init__(self, rows: Rows, where: Array = None, steps: np.ndarray | None = None) -> None:
        steps = np.arange(rows.view.steps.size) if steps is None else steps
        self.rows = rows
        #: Each element's position among the given steps, and among the rows.
        self.when, self.which = np.nonzero((rows.in_service if where is None else where)[steps])
        self.step = steps[self.when]
        #: Indexes a (step, row) array.
        self.at = self.step, self.which
        #: For `bus0` and `bus1`, the index into a (given step, gas bus) array.
        self.ends = [(self.when, rows.bus(end)[self.which]) for end in ("bus0", "bus1")]

    def __len__(self) -> int:
        return len(self.which)

    @property
    def fluid(self) -> Fluid:
        """Each element's gas under fixed blending."""
        return take(self.rows.fluid, self.at)

    @property
    def names(self) -> np.ndarray:
        return self.rows.names.to_numpy()[self.which]


class LawTerm(NamedTuple):
    """`function(fluid, geometry, *quantities)`, element by element, for the quantities `of`.

    It must suit `numerics.derivatives`. If the flow is among the quantities, it comes last.
    """

    function: Callable[..., Array]
    of: tuple[str, ...]
    #: Whether its slope in the flow vanishes where nothing flows.
    flat_at_zero: bool = False
    #: False where the curvature in each quantity alone misleads, as for a function of a ratio.
    curved: bool = True
    #: Whether it is proportional to the number of parallel pipes.
    extensive: bool = False


def _drop_tolerance(state: State) -> Array:
    return tolerances.pressure(state.p0, state.p1)


def _drop_sizes(law: "Law", each: Elements, scales: Scales) -> tuple[Array, Array]:
    """A typical drop, and the flow that causes it if the drop grows with its square."""
    level, drop = scales.level[each.ends[0]], scales.drop[each.ends[0]]
    idle, moving = (
        law.residual(each.fluid, law.geometry_at(each), State(level, level, flow))
        for flow in (np.zeros(len(each)), np.ones(len(each)))
    )
    return drop, np.sqrt(drop / np.maximum(np.abs(moving - idle), 1e-14))


@dataclass(frozen=True, eq=False)
class Law:
    """The sum of the `terms` is zero, or the quantity that it `gives`, or at most zero.

    The defaults suit a relation of the two pressures and the flow that is stated in bar.
    """

    name: str
    terms: tuple[LawTerm, ...]
    #: Reads the named tuple of (step, row) arrays that the terms take as their geometry.
    geometry: Callable[[Rows], Any]
    #: Mask of the (step, row) that obey it.
    applies: Callable[[Rows], Array] = lambda rows: True
    gives: str = ""
    equality: bool = True
    unit: str = "bar"
    #: What the sum is divided by to be in `unit`.
    slope: Callable[[Fluid, State], Array] = lambda fluid, state: 1.0
    #: The error in `unit` that counts as met.
    tolerance: Callable[[State], Array] = _drop_tolerance
    #: For a dispatch: a typical size of the residual, and of a step in the flow (or None).
    sizes: Callable[["Law", Elements, Scales], tuple[Array, Array]] = _drop_sizes
    #: Whether it holds for the flow of each of several parallel pipes, however few they are.
    per_strand: bool = False
    #: What a user can change so that a method without this law can solve.
    remedy: str = "Remove it"

    def geometry_at(self, each: Elements) -> Any:
        return take(self.geometry(each.rows), each.at)

    def term(self, *quantities: str) -> Callable[..., Array]:
        """The function of the term in just these quantities."""
        return next(term.function for term in self.terms if term.of == quantities)

    def total(self, fluid: Fluid, geometry: Any, state: State) -> Array:
        """The sum of the terms."""
        return sum(
            term.function(fluid, geometry, *(getattr(state, name) for name in term.of))
            for term in self.terms
        )

    def residual(self, fluid: Fluid, geometry: Any, state: State) -> Array:
        """By how much a state misses the law, in `unit`."""
        given = getattr(state, self.gives) if self.gives else 0.0
        return (self.total(fluid, geometry, state) - given) / self.slope(fluid, state)
