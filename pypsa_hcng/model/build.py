"""The gas model, as two lists of named parts."""

from pypsa_hcng.model import contents, controls, costs, pipes, shares, station
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.model.local_controls import follow_local_blend
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView


def define_linear_part(view: GasNetworkView, options: Options) -> GasModel:
    """Add every gas variable and linear constraint to the model that PyPSA has just built."""
    model = GasModel(view.n.model, view, options)
    if len(view.buses):
        pipes.define_pressure(model)
        pipes.release_derived_capacities(model)
        pipes.define_linepack_balance(model)
        controls.define_single_modes(model)
    station.define_storage_levels(model)
    station.define_capped_zone_capacity(model)
    costs.define_costs(model)
    costs.count_fossil_part_only(model)
    return model


def define_laws(model: GasModel) -> None:
    """Collect the exact nonlinear laws in `model.laws`, with the variables that tracking adds."""
    if not len(model.view.buses):
        return
    if model.options.blending == "tracked":
        model.tracking = tracking = shares.define_tracking(model)
        contents.define_linepack_laws(model, tracking.nodes.blends, tracking.contents)
    pipes.define_pipe_law(model)
    if model.tracking is None:
        pipes.define_linepack_law(model)
    pipes.define_velocity_limits(model)
    controls.define_switches(model)
    controls.define_compressor_work(model)
    controls.define_resistor_law(model)
    if model.tracking is not None:
        follow_local_blend(model, model.tracking)
