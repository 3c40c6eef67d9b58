"""The gas model: first its linear part, then its nonlinear constraints."""

from pypsa_hcng.kinds import KINDS, present
from pypsa_hcng.model import binding, costs, hydraulics, switches, tracking
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView


def define_linear_part(view: GasNetworkView, options: Options) -> GasModel:
    """Add every gas variable and linear constraint to the model that PyPSA has just built."""
    model = GasModel(view.n.model, view, options)
    if len(view.buses):
        hydraulics.define_pressure(model)
        hydraulics.release_derived_capacities(model)
        hydraulics.define_linepack_balance(model)
        switches.define_single_modes(model)
    for kind, rows in present(view, KINDS):
        kind.constrain(rows, model.m)
    costs.define_costs(model)
    costs.count_fossil_part_only(model)
    return model


def define_laws(model: GasModel) -> None:
    """Collect the exact laws in `model.constraints`, with the variables that tracking adds."""
    if len(model.view.buses) and model.options.blending == "tracked":
        model.tracking = tracking.define_tracking(model)
    for kind, rows in present(model.view, KINDS):
        for law in kind.laws:
            binding.define_law(model, law, rows)
    switches.define_switches(model)
