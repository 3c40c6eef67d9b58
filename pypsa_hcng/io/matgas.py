"""The MATGAS format of GasModels.jl, in SI units, US customary units or per unit.

US files have psi absolute, miles, inches, horsepower and MMSCFD, the last at 1 atm and the file's
temperature, as in GasModels. A plain comment names the columns only of a table that would lack
required ones, and `_data` tables add columns.
"""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.io import matgas_file
from pypsa_hcng.io.builder import NetworkBuilder, errors_in, flow_limits
from pypsa_hcng.io.files import PathLike, existing
from pypsa_hcng.io.matgas_file import Case, Table
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.tables import UNLIMITED
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Gas

POWER_BUS = "compressor power"


def read_matgas(
    path: PathLike,
    *,
    dispatchable: bool = True,
    friction_model: str = "nikuradse",
    candidates: bool = False,
) -> Network:
    """Read a MATGAS file of GasModels.jl.

    Buses are named by their ids, and other components like "pipe 3". Slack junctions hold their
    nominal pressure. Prices are taken per kg. What is not represented is logged as a warning and
    listed in `n.meta["hcng_source"]`.

    Parameters
    ----------
    path
        The `.m` file.
    dispatchable
        True lets the optimiser move the flows that the file marks as dispatchable. False holds
        them at their nominal values, except receipts at a slack junction, as
        `n.hcng.simulate()` needs.
    friction_model
        "nikuradse" or "colebrook", for pipes that you add; the file's have a fixed friction.
    candidates
        True makes each candidate pipe and compressor an investment that is built whole or not at
        all, so that `capital_cost · p_nom_opt` is its construction cost. False leaves them
        inactive.

    Returns
    -------
    pypsa.Network
        One snapshot, ready for `n.hcng.optimize()`.

    Raises
    ------
    ValueError
        If the file is malformed, above 100 MB, or has MATLAB code other than plain values.
    """
    path = existing(path)
    builder = NetworkBuilder("MATGAS", path)
    builder.set_gas(friction_model=friction_model)
    with errors_in(path):
        case = Case(builder, matgas_file.parse(builder.text(path)), candidates)
        slack = _junctions(builder, case)
        flows = [case.table(kind) for kind in ("receipt", "delivery", "transfer")]
        ample = 2 * np.fmax(*(flows[0](f"injection_{x}", "flow") for x in ("max", "nominal"))).sum()
        for kind in ("pipe", "ne_pipe"):
            _pipes(builder, case.table(kind), ample)
        for kind in ("compressor", "ne_compressor"):
            _compressors(builder, case.table(kind), case.gas, ample)
        _fittings(builder, case)
        _regulators(builder, case.table("regulator"))
        for table in flows:
            _flows(builder, table, dispatchable, slack)
        case.report_unread(builder)
        return builder.build()


def _junctions(builder: NetworkBuilder, case: Case) -> np.ndarray:
    """Add the buses, and return those that hold their pressure."""
    table = case.table("junction")
    idle = table("status", default=1) == 0
    slack = (table("junction_type", default=0) == 1) & ~idle
    low = table("p_min", "pressure")
    builder.add(
        "GasBus",
        table.names,
        pressure_min=np.maximum(low, 0),
        pressure_max=table("p_max", "pressure"),
        pressure_set=np.where(slack, table("p_nominal", "pressure"), np.nan),
        elevation=table("elevation", "length", 0),
        x=table("lon", default=0),
        y=table("lat", default=0),
    )
    builder.check_names()
    builder.omit("A negative p_min is 0 at the junctions", table.names[low < 0])
    builder.omit(
        "Pressures are absolute, though a p_max below ambient suggests gauge ones at the junctions",
        table.names[table("p_max", "pressure") < 1],
    )
    case.idle = list(table.names[idle])
    return table.names[slack]


def _apply_pressure_limits(builder: NetworkBuilder, table: Table, port: str, stem: str) -> None:
    placed = table.placed()
    low, high = (table(f"{stem}_{end}", "pressure", np.nan) for end in ("min", "max"))
    own = builder.frame("GasBus").reindex(placed[port])
    least, most = own["pressure_min"].to_numpy(), own["pressure_max"].to_numpy()
    # Limits that leave a junction no range contradict it. GasModels holds only the junction's.
    clash = placed["active"] & (low < high) & (least < most) & ((low >= most) | (high <= least))
    used = placed["active"] & ~clash
    if table.kind.startswith("ne_"):
        narrower = placed["active"] & ((low > least) | (high < most))
        builder.omit("The pressure limits of candidates are not held", table.names[narrower])
        return
    builder.tighten(placed[port][used], low[used], high[used])
    builder.omit(
        f"{stem}_min and {stem}_max are not held where they contradict the junction at {port}",
        table.names[clash],
    )


def _investment(
    builder: NetworkBuilder, table: Table, limits: dict[str, Any], ample: float
) -> dict[str, Any]:
    """The attributes of a table's rows, given their flow limits. Candidates get one module.

    One without a limit of its own gets an `ample` one.
    """
    if not table.kind.startswith("ne_"):
        return limits
    if not table.case.candidates:
        builder.omit("Candidates are inactive, unless you pass candidates=True", table.names)
        return limits
    size = np.where(
        limits["p_nom"] < UNLIMITED, limits["p_nom"], min(ample or UNLIMITED, UNLIMITED)
    )
    size, stated = np.where(size > 0, size, 1.0), np.nan_to_num(limits["p_nom"], nan=UNLIMITED)
    return {
        **{end: np.clip(limits[end] * stated / size, -1, 1) for end in ("p_min_pu", "p_max_pu")},
        **{"p_nom": 0.0, "p_nom_extendable": True, "p_nom_mod": size, "p_nom_max": size},
        "capital_cost": table("construction_cost") / size,
    }


def _pipes(builder: NetworkBuilder, table: Table, ample: float) -> None:
    builder.add(
        "Pipeline",
        table.names,
        **table.placed(),
        length=table("length", "length") / 1000,
        diameter=table("diameter", "diameter"),
        friction=table("friction_factor"),
        **_investment(builder, table, flow_limits(*table.flow_range()), ample),
    )
    for port in ("bus0", "bus1"):
        _apply_pressure_limits(builder, table, port, "p")


def _compressors(builder: NetworkBuilder, table: Table, gas: Gas, ample: float) -> None:
    low, high = table.flow_range()
    direction = table("directionality", default=0)
    low = np.where(direction == 1, np.fmax(low, 0), low)
    backflow, least, most = ~(low >= 0), table("c_ratio_min"), table("c_ratio_max")
    power = table("power_max", "power", np.inf)
    largest = np.nan_to_num(np.fmax(-low, high), nan=UNLIMITED)
    binds = power < laws.compressor_work(np.ones(len(low)), most, largest, gas.fluid())
    builder.add(
        "Compressor",
        table.names,
        **table.placed(),
        **_investment(builder, table, flow_limits(low, high), ample),
        ratio_min=np.maximum(least, 1),
        ratio_max=most,
        reversible=backflow & (direction == 0),
        bypass=backflow & (direction == 2),
        drive=np.where(binds, "electric", ""),
        power_bus=np.where(binds, POWER_BUS, ""),
        efficiency=np.where(binds, 1.0, np.nan),
        power_max=np.where(binds, power, np.inf),
    )
    if binds.any():
        builder.free_power = POWER_BUS
    builder.assume(f"power_max limits an ideal drive on the bus {POWER_BUS!r}", table.names[binds])
    builder.omit("A c_ratio_min below 1 is 1", table.names[least < 1])
    builder.omit(
        "The bypass also lets gas pass forward below c_ratio_min",
        table.names[backflow & (direction == 2) & (least > 1)],
    )
    _apply_pressure_limits(builder, table, "bus0", "inlet_p")
    _apply_pressure_limits(builder, table, "bus1", "outlet_p")


def _fittings(builder: NetworkBuilder, case: Case) -> None:
    for kind in ("short_pipe", "valve"):
        table = case.table(kind)
        low, high = table.flow_range()
        builder.add_valves(
            table.names, **table.placed(), low=low, high=high, switchable=kind == "valve"
        )
    for kind in ("resistor", "loss_resistor"):
        table = case.table(kind)
        if kind == "resistor":
            law = {"drag_factor": table("drag"), "diameter": table("diameter", "diameter")}
        else:
            law = {"pressure_loss": table("p_loss", "pressure")}
        builder.add(
            "Resistor", table.names, **table.placed(), **law, **flow_limits(*table.flow_range())
        )


def _regulators(builder: NetworkBuilder, table: Table) -> None:
    """The file limits the ratio, and a Regulator the drop: take drops that keep every ratio."""
    placed, (low, high) = table.placed(), table.flow_range()
    least, most = table("reduction_factor_min"), table("reduction_factor_max")
    inlet = builder.frame("GasBus").reindex(placed["bus0"])
    drop_min = np.maximum(1 - most, 0) * inlet["pressure_max"].to_numpy()
    drop_max = np.where(least > 0, (1 - least) * inlet["pressure_min"].to_numpy(), np.inf)
    if (drop_min > drop_max).any():
        raise ValueError(
            f"{format_names(table.names[drop_min > drop_max])}: the reduction factors are too "
            "close to be held as limits of the pressure drop. Widen them, or narrow the inlet's "
            "limits."
        )
    builder.omit(
        "Reduction factors become narrower limits of the drop, to hold at any inlet pressure",
        table.names[((least > 0) | (most != 1)) & (least != 1)],
    )
    builder.add(
        "Regulator",
        table.names,
        **placed,
        **flow_limits(low, high),
        drop_min=drop_min,
        drop_max=drop_max,
        bypass=low < 0,
    )


def _flows(builder: NetworkBuilder, table: Table, dispatchable: bool, slack: np.ndarray) -> None:
    feeds, placed = table.kind == "receipt", table.placed(bus="junction_id")
    stem = "injection" if feeds else "withdrawal"
    low, high, nominal = (table(f"{stem}_{x}", "flow") for x in ("min", "max", "nominal"))
    free = table("is_dispatchable") != 0
    offer, bid = (table(f"{side}_price", "price", np.nan) for side in ("offer", "bid"))
    if feeds:
        free &= dispatchable | pd.Index(placed["bus"]).isin(slack)
        builder.add_supplies(
            table.names,
            low=np.where(free, low, np.minimum(nominal, 0)),
            high=np.where(free, high, np.maximum(nominal, high)),
            p_set=np.where(free, np.nan, nominal),
            marginal_cost=offer,
            **placed,
        )
        return
    price = np.where(low < 0, offer, bid)
    free &= dispatchable
    builder.omit(
        "Dispatchable withdrawals without a price are Loads of their nominal flow",
        table.names[free & np.isnan(price)],
    )
    free &= ~np.isnan(price)
    builder.omit(
        "A transfer that may go both ways has its offer_price in both",
        table.names[free & (low < 0) & (high > 0) & (offer != bid)],
    )
    builder.add("Load", table.names, ~free, p_set=nominal, **placed)
    builder.add_supplies(
        table.names, low=-high, high=-low, where=free, marginal_cost=price, **placed
    )
