"""Gas networks that `pandapipes.to_json` wrote. pandapipes itself is not needed."""

from typing import Any

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.io import pandapipes_file
from pypsa_hcng.io.builder import NetworkBuilder, errors_in
from pypsa_hcng.io.files import PathLike, existing
from pypsa_hcng.io.pandapipes_file import FLOWS, READ, Net, Table
from pypsa_hcng.io.units import ambient_pressure
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.tables import UNLIMITED

#: The file has no pressure limits. The highest is this many times its highest gauge pressure.
_HEADROOM = 2.0


def read_pandapipes(path: PathLike, *, friction_model: str | None = None) -> Network:
    """Read a pandapipes gas network with its own fluid.

    Components take their names where those are unique, and otherwise their indices. Pressures
    become absolute with the ambient pressure at each junction's height. An external grid becomes
    a held pressure with a free Generator. What is not represented is logged as a warning and
    listed in `n.meta["hcng_source"]`.

    Parameters
    ----------
    path
        The JSON file.
    friction_model
        "nikuradse" or "colebrook". None takes the file's option, or else "nikuradse".

    Returns
    -------
    pypsa.Network
        One snapshot, ready for `n.hcng.simulate()` and `n.hcng.optimize()`.

    Raises
    ------
    ValueError
        If the file is malformed, above 100 MB, not of gas, or has a pump in service.
    """
    path = existing(path)
    builder = NetworkBuilder("pandapipes", path)
    with errors_in(path):
        tables, others = pandapipes_file.parse(builder.text(path))
        builder.set_gas(friction_model=friction_model or _friction_model(builder, others))
        net = Net(builder, tables)
        temperature = _temperature(builder, net)
        highest = _junctions(builder, net)
        gas = pandapipes_file.set_fluid(builder, others.get("fluid"), temperature, highest)
        _pipes(builder, net, _valves(builder, net))
        _controls(builder, net, gas.lhv_mass)
        fed = _skip_islands(builder, net)
        _unknown_tables(builder, net, fed)
        _flows(builder, net, gas.lhv_mass, fed)
        return builder.build()


def _friction_model(builder: NetworkBuilder, others: dict[str, Any]) -> str:
    options = others.get("user_pf_options")
    model = options.get("friction_model", "nikuradse") if isinstance(options, dict) else "nikuradse"
    if model == "swamee-jain":
        builder.omit("The friction model 'swamee-jain' becomes 'colebrook', which it approximates")
        return "colebrook"
    return model


def _skip_islands(builder: NetworkBuilder, net: Net) -> pd.Index:
    """Skip the connections that no external grid reaches, and return the buses it does."""
    buses, held = builder.frame("GasBus").index, net["ext_grid"].bus("junction")[net.holding]
    if not len(held):
        return buses
    builder.check_names()
    fed, behind_valves = builder.reached(held), builder.reached(held, "valves")
    joined, inactive, left_out = builder.reached(held, "all"), [], []
    for kind in (*HYDRAULIC, "Link"):
        if len(table := builder.frame(kind)):
            # Pipes behind a closed valve stay, so that opening it brings them into use.
            live = behind_valves if kind in ("Pipeline", "Valve", "Resistor") else fed
            cut_off = table["active"] & ~(table["bus0"].isin(live) & table["bus1"].isin(live))
            apart = ~(table["bus0"].isin(joined) | table["bus1"].isin(joined))
            table.loc[cut_off, "active"] = False
            inactive += list(table.index[cut_off & ~apart])
            left_out += list(table.index[apart])
            builder.remove(kind, apart)
    builder.omit("An island without an external grid is skipped, as in pandapipes, with", left_out)
    builder.omit("Connections that no external grid reaches are inactive", inactive)
    builder.omit(
        "Junctions that are cut off from every external grid have no meaningful pressure",
        buses[~buses.isin(fed)],
    )
    return fed


def _unknown_tables(builder: NetworkBuilder, net: Net, fed: pd.Index) -> None:
    faults = []
    for kind, table in net.items():
        if kind in READ or kind.endswith("_geodata"):
            continue
        used = np.zeros(len(table.frame), bool)
        for column in table.frame:
            if str(column).endswith("junction"):
                used |= table.flag() & pd.Index(table.bus(column, table.flag())).isin(fed)
        if used.any():
            why = "pump curves are" if kind == "pump" else "this component is"
            faults.append(
                f"{kind} {format_names(table.names[used])}: {why} not modelled. Take it "
                "out of service, or replace it by a compressor or a pressure control."
            )
        else:
            builder.omit(f"The table {kind} is not read", table.names)
    refuse(faults)


def _temperature(builder: NetworkBuilder, net: Net) -> float:
    junctions, grids = net["junction"], net["ext_grid"]
    kelvin = pd.Series(junctions.number("tfluid_k"), junctions.names)
    given = grids.number("t_k", np.nan)
    held = grids.flag() & (grids.words("type") != "p") & ~np.isnan(given)
    kelvin[grids.bus("junction")[held]] = given[held]
    if kelvin.nunique() > 1:
        builder.omit(
            f"Temperatures range from {kelvin.min():g} to {kelvin.max():g} K; the gas has their "
            f"mean of {kelvin.mean():g} K throughout"
        )
    return round(float(kelvin.mean()), 9)


def _junctions(builder: NetworkBuilder, net: Net) -> float:
    """Add the buses, and return the highest pressure limit."""
    junctions, grids, controls = net["junction"], net["ext_grid"], net["press_control"]
    buses, gauge = grids.bus("junction")[net.holding], grids.number("p_bar", np.nan)[net.holding]
    if np.isnan(gauge).any():
        raise ValueError(
            f"the ext_grid at {format_names(buses[np.isnan(gauge)])} has no p_bar. Give one."
        )
    held = pd.Series(net.absolute(gauge, buses), buses).groupby(level=0).mean()
    stated = [0.01, *gauge, *junctions.number("pn_bar", 0), *controls.number("controlled_p_bar", 0)]
    ambient = ambient_pressure(net.heights.to_numpy())
    lifted = (max(stated) + ambient.max()) * net["compressor"].number("pressure_ratio").prod()
    top = max(min(_HEADROOM * (lifted - ambient.min()), 200.0), 1.1 * max(stated))
    place = net["junction_geodata"]
    x, y = (
        pd.Series(place.number(axis, 0), place.frame.index).reindex(junctions.frame.index).fillna(0)
        for axis in "xy"
    )
    if (x.abs() > 180).any() or (y.abs() > 90).any():
        builder.assume(
            "The coordinates are projected, and the file does not say how. PyPSA's own maps take "
            "them for degrees, so use n.hcng.plot.map and n.hcng.explore, or set n.crs"
        )
    held = held.reindex(junctions.names)
    builder.add(
        "GasBus",
        junctions.names,
        pressure_min=ambient if (gauge >= 0).all() else 0.0,
        pressure_max=ambient + top,
        pressure_set=held,
        elevation=net.heights,
        x=x,
        y=y,
    )
    builder.assume(f"The file has no pressure limits, so they are 0 and {top:.4g} bar gauge")
    builder.omit(
        "Junctions out of service stay connected, as in pandapipes",
        junctions.names[~junctions.flag()],
    )
    return float(ambient.max() + top)


def _add_inner_buses(builder: NetworkBuilder, names: np.ndarray, beside: np.ndarray) -> None:
    """Add buses inside branches, with the position and limits of the buses `beside`."""
    like = builder.frame("GasBus").loc[beside].drop(columns="pressure_set")
    builder.add("GasBus", names, **like)


def _valves(builder: NetworkBuilder, net: Net) -> dict[str, np.ndarray]:
    """Add the valves, and return the pipes' ends: a valve on a pipe moves one of them."""
    valves, pipes = net["valve"], net["pipe"]
    ends, on_pipe = pipes.ends(), valves.words("et") == "pi"
    has_types = "et" in valves.frame
    near, far = ("junction", "element") if has_types else ("from_junction", "to_junction")
    bus0, bus1 = valves.bus(near), valves.bus(far, ~on_pipe)
    which = pipes.frame.index.get_indexer(valves.number(far))
    original = pipes.ends()
    for i in np.flatnonzero(on_pipe):
        at = [end for end in ends if which[i] >= 0 and original[end][which[i]] == bus0[i]]
        if not at:
            raise ValueError(f"valve {valves.names[i]!r}: its pipe does not end at its junction.")
        bus1[i] = ends[at[0]][which[i]] = f"{pipes.names[which[i]]} at {bus0[i]}"
    inner, first = np.unique(bus1[on_pipe], return_index=True)
    _add_inner_buses(builder, inner, bus0[on_pipe][first])
    _fittings(builder, valves, {"bus0": bus0, "bus1": bus1}, valves.flag("opened"))
    return ends


def _fittings(
    builder: NetworkBuilder,
    table: Table,
    ends: dict[str, np.ndarray],
    is_open: Any,
    where: Any = True,
) -> None:
    """Branches without a length: a Resistor if it has a loss, and otherwise a Valve."""
    loss, names = table.number("loss_coefficient", 0), table.names
    lossy = (loss != 0) & where
    builder.add("Valve", names, ~lossy & where, **ends, open=is_open, active=table.flag())
    if lossy.any():
        active, diameter = table.flag() & is_open, table.diameter()
        builder.add(
            "Resistor", names, lossy, **ends, drag_factor=loss, diameter=diameter, active=active
        )


def _pipes(builder: NetworkBuilder, net: Net, ends: dict[str, np.ndarray]) -> None:
    pipes = net["pipe"]
    names, loss, diameter = pipes.names, pipes.number("loss_coefficient", 0), pipes.diameter()
    lossy, inner = loss != 0, names + " loss"
    common = {"diameter": diameter, "active": pipes.flag()}
    _add_inner_buses(builder, inner[lossy], ends["bus0"][lossy])
    builder.add(
        "Pipeline",
        names,
        bus0=np.where(lossy, inner, ends["bus0"]),
        bus1=ends["bus1"],
        length=pipes.number("length_km"),
        roughness=pipes.number("k_mm"),
        **common,
    )
    # ζ adds to λL/D, so it is exactly a level pipe with λ = 1 and L = ζD.
    length = loss * diameter / 1000
    equivalent = {"bus0": ends["bus0"], "bus1": inner, "length": length, "friction": 1.0}
    builder.add("Pipeline", inner, lossy, **equivalent, **common)
    builder.assume("A loss coefficient is a short pipe '<name> loss' in series", names[lossy])
    builder.omit(
        "A loss coefficient counts once here, but once for each section in pandapipes",
        names[lossy & (pipes.number("sections", 1) > 1)],
    )
    exchanging = pipes.number("alpha_w_per_m2k", 0) + pipes.number("u_w_per_m2k", 0) != 0
    builder.omit("Heat transfer of pipes", names[exchanging | (pipes.number("qext_w", 0) != 0)])


def _controls(builder: NetworkBuilder, net: Net, per_kg: float) -> None:
    table = net["compressor"]
    ratio = table.number("pressure_ratio")
    builder.add(
        "Compressor",
        table.names,
        **table.ends(),
        ratio_set=ratio,
        ratio_max=ratio,
        active=table.flag(),
    )
    builder.omit("Reverse flow through a compressor, which pandapipes lets pass", table.names)

    table = net["press_control"]
    ends, working = table.ends(), table.flag("control_active")
    remote = working & (table.bus("controlled_junction") != ends["bus1"])
    if (remote & table.flag()).any():
        raise ValueError(
            f"press_control {format_names(table.names[remote & table.flag()])}: only the pressure "
            "at its own outlet can be controlled. Make controlled_junction its to_junction."
        )
    wanted = net.absolute(table.number("controlled_p_bar", np.nan), ends["bus1"])
    builder.add(
        "Regulator",
        table.names,
        working,
        **ends,
        pressure_set=np.where(remote, np.nan, wanted),
        switchable=False,
        active=table.flag(),
    )
    builder.add("Valve", table.names, ~working, **ends, open=True, active=table.flag())
    lossy = table.number("loss_coefficient", 0) != 0
    builder.omit("The loss coefficient of an idle pressure control", table.names[lossy & ~working])

    table = net["flow_control"]
    flow, working = table.number("controlled_mdot_kg_per_s") * per_kg, table.flag("control_active")
    builder.add(
        "Link",
        table.names,
        working,
        **table.ends(),
        p_set=flow,
        p_nom=np.abs(flow),
        p_min_pu=-1.0,
        active=table.flag(),
    )
    _fittings(builder, table, table.ends(), True, ~working)

    table = net["heat_exchanger"]
    _fittings(builder, table, table.ends(), True)
    builder.omit("The heat of heat exchangers", table.names)


def _flows(builder: NetworkBuilder, net: Net, per_kg: float, fed: pd.Index) -> None:
    grids = net["ext_grid"]
    buses = grids.bus("junction")
    builder.add_supplies(grids.names, buses, -UNLIMITED, UNLIMITED, active=net.holding)
    builder.omit("External grids that hold no pressure", grids.names[grids.flag() & ~net.holding])
    for kind in FLOWS:
        table = net[kind]
        flow = table.number("mdot_kg_per_s", 0) * table.number("scaling", 1) * per_kg
        buses = table.bus("junction")
        reached = pd.Index(buses).isin(fed)
        active = table.flag() & reached
        if kind == "source":
            low, high = np.minimum(flow, 0), np.maximum(flow, 0)
            builder.add_supplies(table.names, buses, low, high, p_set=flow, active=active)
        else:
            builder.add("Load", table.names, bus=buses, p_set=flow, active=active)
        builder.omit(
            f"Each {kind} that is cut off from every external grid is inactive, as in pandapipes",
            table.names[table.flag() & ~reached],
        )
    builder.omit(
        "A mass storage is a Load of its flow, without its content", net["mass_storage"].names
    )
