"""How a solve ended. Each member equals its string, and users get that plain string."""

from enum import StrEnum


class Status(StrEnum):
    """Whether results can be trusted."""

    OK = "ok"
    WARNING = "warning"
    ERROR = "error"


class Condition(StrEnum):
    """Why a solve stopped."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "infeasible_or_unbounded"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    #: The solver stopped, but its results fail the check.
    IMPRECISE = "imprecise"
    #: The results come from a model that only approximates the equations.
    APPROXIMATE = "approximate"
    UNKNOWN = "unknown"
    # The endings of a simulation.
    CONVERGED = "converged"
    NOT_CONVERGED = "not_converged"
    OUTSIDE_LIMITS = "outside_limits"
    UNDELIVERABLE = "undeliverable"
    UNBALANCED = "unbalanced"
    # Further endings that linopy passes on from its solvers.
    TERMINATED_BY_LIMIT = "terminated_by_limit"
    SUBOPTIMAL = "suboptimal"
    USER_INTERRUPT = "user_interrupt"
    RESOURCE_INTERRUPT = "resource_interrupt"
    LICENSING_PROBLEMS = "licensing_problems"
    INTERNAL_SOLVER_ERROR = "internal_solver_error"
    ERROR = "error"
    OTHER = "other"

    @classmethod
    def _missing_(cls, value: object) -> "Condition":
        return cls.UNKNOWN
