"""The laws of the ports whose rate follows the local blend.

The dispatch variable of a turbine with the default efficiency keeps standing for its power over the
stated efficiency, so capacity, ramps and commitment stay on the electric side, as in (32) and (33).
Its fuel gets a variable of its own, which takes the dispatch's place in the bus's balance.
"""

import numpy as np
import pandas as pd
from linopy.constants import TERM_DIM

from pypsa_hcng.kinds.turbine import efficiency_at
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, pypsa_compat
from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.numerics.problem import NonlinearConstraint, Term
from pypsa_hcng.physics import tolerances
from pypsa_hcng.transport.burners import LocalPort, local_ports


def _replace_in_balance(
    model: GasModel, port: LocalPort, dispatch: np.ndarray, power: np.ndarray
) -> None:
    """Let `power` stand for the port in its bus's balance, where it has a label."""
    buses = pd.Index(port.rows.text(f"bus{port.port}"), dtype=object)
    todo = power >= 0
    for name in [name for name in model.m.constraints if name.endswith("-nodal_balance")]:
        data = pypsa_compat.editable(model.m, name)
        row = labels.positions(data, model.view.steps, buses)
        here = todo & (row >= 0)
        where = np.unravel_index(row[here], data["rhs"].shape)
        variables, coefficients = (
            data[part].transpose(*data["rhs"].dims, TERM_DIM).values for part in ("vars", "coeffs")
        )
        found = variables[where] == dispatch[here][:, None]
        found &= np.isclose(coefficients[where], port.stated[here][:, None])
        # A port whose stated rate is 0 may have an empty term or none.
        found = np.where(found.any(axis=1, keepdims=True), found, variables[where] < 0)
        term = (*(index[found.any(axis=1)] for index in where), found.argmax(1)[found.any(axis=1)])
        variables[term], coefficients[term] = power[here][found.any(axis=1)], 1.0
        todo[here] = ~found.any(axis=1)
    if todo.any():
        raise ValueError(
            f"{port.rows.component} {port.rows.names[todo.any(axis=0)][0]!r}: tracked blending "
            f"cannot vary the rate at bus{port.port}. Give its efficiencies as numbers."
        )


def _define_port(model: GasModel, port: LocalPort, shares: np.ndarray) -> np.ndarray:
    rows, view = port.rows, model.view
    dispatch = model.labels(f"{rows.component}-p", rows.names)
    used = port.used & (dispatch >= 0) & ~(port.turbine & (port.port == "1"))
    power, where = np.full(used.shape, -1), np.nonzero(used)
    if not used.any():
        return power
    name = f"{rows.component}_port{port.port}"
    power[used] = labels.add_variable(model.m, name, np.full(used.sum(), -np.inf), np.inf)
    _replace_in_balance(model, port, dispatch, power)
    if port.port == "0" and (price := rows["marginal_cost"] * view.steps.weight * used).any():
        labels.add_cost(model.m, -price[..., None], np.stack([power, dispatch], axis=-1))
    stated = efficiency_at(view.gas, view.gas.h2_energy_share)

    def delivered(share: Array, flow: Array) -> Array:
        fuel = np.where(port.turbine[where], stated / efficiency_at(view.gas, share), 1.0)
        return flow * fuel * port.rate(share, where)

    each, throughput = np.arange(used.sum()), model.scales.throughput
    model.hints.append((dispatch[used], 0.0, throughput))
    model.constraints.append(
        NonlinearConstraint(
            "turbine efficiency" if port.port == "0" else "blend-dependent output",
            where[0],
            rows.names.to_numpy()[where[1]],
            np.full(len(each), throughput / 100),
            lambda x: tolerances.SOLVER_MARGIN * tolerances.flow(x[dispatch[used]] / 10),
            [Term(delivered, (shares[where[0], port.bus[where]], dispatch[used]), each)],
            [(each, -1.0, power[used])],
        )
    )
    return power


def define_local_ports(model: GasModel, shares: np.ndarray) -> list[tuple[LocalPort, np.ndarray]]:
    """Give each such port a variable; return the (step, row) labels of what it delivers."""
    return [(port, _define_port(model, port, shares)) for port in local_ports(model.view)]
