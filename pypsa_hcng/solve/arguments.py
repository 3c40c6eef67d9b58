"""The arguments of `n.optimize` that concern its solver's files and options."""

import logging
from pathlib import Path

from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network.report import Report
from pypsa_hcng.numerics.backends import BACKENDS
from pypsa_hcng.solve.request import Request

logger = logging.getLogger("pypsa_hcng")

#: Arguments of linopy's solve that we follow ourselves, or whose effect every solve has.
_FOLLOWED = ("log_fn", "problem_fn", "sanitize_zeros", "sanitize_infinities", "reformulate_sos")


def _is_ours(request: Request) -> bool:
    """Whether we call the solver ourselves. Otherwise linopy does, with all its arguments."""
    return request.method == "auto" and request.solver_name in (None, *BACKENDS)


def write_problem(request: Request, model: GasModel) -> None:
    """Write the model to `problem_fn`."""
    if _is_ours(request) and (path := request.linopy_options.get("problem_fn")):
        model.m.to_file(Path(path), progress=False)
        if model.constraints or model.disjunctions:
            logger.warning(
                "problem_fn has the linear part alone, as no such file holds the gas laws."
            )


def write_log(request: Request, report: Report) -> None:
    """Write the rounds to `log_fn`."""
    if _is_ours(request) and (path := request.linopy_options.get("log_fn")):
        Path(path).write_text(f"{report}\n", encoding="utf-8")


def warn_of_unused(request: Request, called: bool) -> None:
    """Name the arguments that had no effect. `called` says whether the named solver has run."""
    if not _is_ours(request):
        return
    given = {key for key, value in request.linopy_options.items() if value}
    if unused := sorted(given - {*_FOLLOWED, *["keep_files"] * ("problem_fn" in given)}):
        logger.warning(
            "%s: no effect, as n.hcng.optimize hands its matrices to the solver without files.",
            ", ".join(unused),
        )
    options = sorted(request.solver_options.keys() - {"output_flag"})
    named = ["solver_name"] * (request.solver_name is not None)
    named += [f"solver_options ({', '.join(options)})"] * bool(options)
    if named and not called:
        logger.warning(
            "%s: no effect, as the interior-point rounds of pypsa_hcng have solved this model. "
            "HiGHS takes the integer decisions, and the models that those rounds fail on.",
            " and ".join(named),
        )
