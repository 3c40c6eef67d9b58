"""`n.hcng.optimize`: the stages of a dispatch, around the method that was chosen."""

from typing import Any

from tqdm import tqdm

from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.results import write
from pypsa_hcng.solve import dispatch, paper
from pypsa_hcng.solve.pipeline import Stages
from pypsa_hcng.solve.request import Request

#: A method solves, writes results if it succeeds, and sets the report's condition. It calls its
#: last argument with the figures of each round.
_METHODS = {"auto": dispatch.solve, "paper": paper.solve}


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

            _METHODS[request.method](request, view, report, log)
        if report.condition != self.success:
            self.discard()
