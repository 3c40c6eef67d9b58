"""`n.hcng.optimize`: the stages of a dispatch, around the method that was chosen."""

from typing import Any

from linopy import Model
from tqdm import tqdm

from pypsa_hcng.network import tables
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.results import write
from pypsa_hcng.solve import arguments, dispatch, paper
from pypsa_hcng.solve.pipeline import Stages, quiet
from pypsa_hcng.solve.request import Request, build_model, default_options, default_solver

#: A method solves, writes results if it succeeds, and sets the report's condition. It calls its
#: last argument with the figures of each round.
_METHODS = {"auto": dispatch.solve, "paper": paper.solve}


def create_model(request: Request) -> Model:
    """The first half of a dispatch."""
    unused = ["solver_name"] * (request.solver_name != default_solver())
    unused += [*request.linopy_options, *request.solver_options.keys() - default_options().keys()]
    request.faults += [
        f"{name} is for the solver: give it to n.hcng.solve_model." for name in unused
    ]
    with tables.transaction(request.n), quiet():
        return build_model(request, request.prepare(), {}).m


class Dispatch(Stages):
    """One solve of all the snapshots of a request."""

    def __init__(self, request: Request) -> None:
        super().__init__(request, request.method)
        self.request = request

    def solve(self, view: GasNetworkView) -> None:
        request, report = self.request, self.report
        write.clear(self.n, request.snapshots, ours_only=True)
        with tqdm(desc="Solving", unit=" rounds", disable=request.hidden, leave=False) as bar:

            def log(**figures: Any) -> None:
                report.log(**figures)
                bar.set_postfix_str(f"cost {figures['cost']:,.0f}", refresh=False)
                bar.update()
                if request.log_to_console:
                    print(
                        *(
                            f"{k} {v if isinstance(v, str) else f'{v:.8g}'}"
                            for k, v in figures.items()
                        ),
                        sep=", ",
                    )

            _METHODS[request.method](request, view, report, log)
        if report.condition != self.success:
            self.discard()

    def announce(self) -> None:
        arguments.write_log(self.request, self.report)
        super().announce()
