"""`method="auto"`: build the model once, run the loop on its matrices, and read back."""

from collections.abc import Callable
from time import perf_counter

from pypsa_hcng.components.grid import Grid
from pypsa_hcng.model import build
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.results import write
from pypsa_hcng.results.dispatch import write_results
from pypsa_hcng.solve import integers, loop, steps
from pypsa_hcng.solve.problem import Problem, assign, problem_of
from pypsa_hcng.solve.report import Report
from pypsa_hcng.solve.request import Request

MAX_ROUNDS = 100


def build_model(request: Request, grid: Grid, seconds: dict[str, float]) -> GasModel:
    """PyPSA's model, then our hook, then the user's, which can so refer to the pressures."""
    n, began = request.n, perf_counter()
    n.consistency_check(strict=["unknown_buses", "maintenance", "phase_shift_bounds"])
    n.optimize.create_model(request.snapshots, **(request.build | {"consistency_check": False}))
    seconds["pypsa_build"] = perf_counter() - began
    model = build.define_linear_part(grid, request.options)
    build.define_laws(model)
    if request.hook is not None:
        request.hook(n, n.model.parameters.indexes["snapshot"])
    return model


def exact_solver(request: Request) -> steps.StepSolver:
    """The solver for integer decisions, and the one that says why a programme has no solution."""
    if request.solver_name in (None, "highs", "piqp"):
        return steps.Highs(request.solver_options)
    return steps.Linopy(str(request.solver_name), request.solver_options | request.linopy_options)


def step_solvers(request: Request, problem: Problem) -> list[steps.StepSolver]:
    """The solvers to try in each round, in order."""
    exact, quadratic = exact_solver(request), problem.quadratic.nnz > 0
    # HiGHS's own method for quadratic costs takes minutes where PIQP takes a second.
    interior = (request.solver_name is None and bool(problem.laws)) or request.solver_name == "piqp"
    return [steps.Piqp(), exact] if interior or (quadratic and exact.name == "highs") else [exact]


def solve_problem(request: Request, problem: Problem, log: Callable[..., None]) -> loop.Outcome:
    """Solve with or without integer decisions."""
    rounds = request.max_rounds or MAX_ROUNDS

    def continuous(part: Problem, warm: bool) -> loop.Outcome:
        return loop.solve(part, step_solvers(request, part), rounds, log, warm)

    if problem.integer.any():
        return integers.solve(problem, continuous, exact_solver(request))
    return continuous(problem, False)


def solve(request: Request, grid: Grid, report: Report, log: Callable[..., None]) -> None:
    """Solve, and set the report's condition. Results are written only if it is "optimal"."""
    n, began = request.n, perf_counter()
    model = build_model(request, grid, report.seconds)
    problem = problem_of(model)
    built = perf_counter()
    outcome = solve_problem(request, problem, log)
    report.seconds |= {"build": built - began, "solve": perf_counter() - built}
    report.condition = outcome.condition
    if outcome.condition == "optimal":
        assign(model.m, problem, outcome.x, outcome.duals)
        with write.keeping_other_snapshots(n):
            n.optimize.assign_solution()
        n.optimize.assign_duals(request.assign_all_duals)
        n.optimize.post_processing()
        write_results(model, outcome.x)
