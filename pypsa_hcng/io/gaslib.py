"""GasLib networks and nominations (Schmidt et al., Data 2(4):40, 2017)."""

from pathlib import Path

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.io import gaslib_xml as xml
from pypsa_hcng.io.builder import NetworkBuilder, errors_in, flow_limits
from pypsa_hcng.io.files import PathLike, existing
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.physics.constants import MOLES_PER_NORMAL_M3
from pypsa_hcng.physics.gas import Gas

_NODES = ("source", "sink", "innode")
_CONNECTIONS = ("pipe", "shortPipe", "valve", "resistor", "controlValve", "compressorStation")
_GAS = ["gasTemperature", "calorificValue", "normDensity", "molarMass"]
#: Data for a thermal model and for other equations of state, which nearly every file has.
_THERMAL = ("heatTransferCoefficient", "coefficient-", "pseudocritical", "soilTemperature")


def read_gaslib(
    net: PathLike,
    scn: PathLike | None = None,
    *,
    scenario: str | None = None,
    friction_model: str = "nikuradse",
    gases: bool = False,
) -> Network:
    """Read a GasLib network with one nomination.

    Nodes and connections keep their ids as names. Entries become Generators, held at their
    nomination by `p_set`, and exits become Loads. What is not represented is logged as a warning
    and listed in `n.meta["hcng_source"]`.

    Parameters
    ----------
    net
        The `.net` file.
    scn
        The `.scn` file. Without it, the Loads are 0 and the Generators are free.
    scenario
        The id of the scenario to take, if `scn` holds several.
    friction_model
        "nikuradse" or "colebrook".
    gases
        True lets each source deliver its own gas, which needs `blending="tracked"`. False gives the
        network their mean. Exits take their flow at the mean heating value either way.

    Returns
    -------
    pypsa.Network
        One snapshot, ready for `n.hcng.optimize()`.

    Raises
    ------
    ValueError
        If a file is malformed, above 100 MB, or has a kind of connection that is not modelled.
    """
    files = [existing(net), *([] if scn is None else [existing(scn)])]
    builder, unread = NetworkBuilder("GasLib", *files), set[str]()
    builder.set_gas(friction_model=friction_model)
    with errors_in(files[0]):
        nodes, arcs = _network(builder, files[0], unread)
    with errors_in(files[-1]):
        nomination = _nomination(builder, files[1:], scenario, nodes, unread)
    with errors_in(files[0]):
        per_volume, per_power, own = _gas(builder, nodes, nomination, gases)
        for side in ("Min", "Max"):
            arcs[f"flow{side}"] *= per_volume
            for table in (nodes, nomination):
                table[f"flow{side}"] *= per_volume * own["richness"]
            power = nomination[f"power{side}"] * per_power
            nomination[f"flow{side}"] = nomination[f"flow{side}"].fillna(power)
        _buses(builder, nodes, nomination)
        _entries_and_exits(builder, nodes, nomination, scn is not None, own["gas"])
        _passive(builder, arcs)
        _stations(builder, arcs)
        thermal = {name for name in unread if name.startswith(_THERMAL)}
        builder.assume(
            "The gas is isothermal with Z from GERG-2008, so unused are", sorted(thermal)
        )
        builder.omit("Elements that are not read", sorted(unread - thermal))
        return builder.build()


def _network(
    builder: NetworkBuilder, path: Path, unread: set[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    root = xml.parse(builder.text(path), "network", ".net file")
    unread |= {xml.tag(part) for part in root} - {"information", "nodes", "connections"}
    tables = []
    for group, known in (("nodes", _NODES), ("connections", _CONNECTIONS)):
        table = xml.table((e for part in xml.children(root, group) for e in part), unread)
        other = table[~table["tag"].isin(known)]
        faults = [
            f"<{kind}> ({format_names(rows.index)}) is not modelled. Use one of {', '.join(known)}."
            for kind, rows in other.groupby("tag")
        ]
        if table.index.has_duplicates:
            twice = format_names(table.index[table.index.duplicated()])
            faults.append(f"the id {twice} is used more than once. Give each its own.")
        refuse(faults)
        tables.append(table)
    if tables[0].empty:
        raise ValueError("it has no nodes. Check that it is the network file.")
    return tables[0], tables[1]


def _nomination(
    builder: NetworkBuilder,
    paths: list[Path],
    wanted: str | None,
    nodes: pd.DataFrame,
    unread: set[str],
) -> pd.DataFrame:
    """The scenario's values, in a row for each node of the network."""
    if not paths:
        if wanted is not None:
            raise ValueError(f"scenario is {wanted!r}, but there is no scn. Give the .scn file.")
        return xml.table([], unread).reindex(nodes.index)
    root = xml.parse(builder.text(paths[0]), "boundaryValue", ".scn file")
    scenarios = xml.children(root, "scenario")
    chosen = [s for s in scenarios if wanted in (None, s.get("id"))]
    if len(chosen) != 1:
        ids = format_names(s.get("id") for s in scenarios) or "none"
        raise ValueError(f"its scenarios are: {ids}. Choose one with scenario=.")
    unread |= {f"{xml.tag(e)} in the scenario" for e in chosen[0] if xml.tag(e) != "node"}
    table = xml.table(xml.children(chosen[0], "node"), unread)
    for wrong, fault in (
        (~table.index.isin(nodes.index), "is not in the network. Give this network's scenario"),
        (table.index.duplicated(), "is nominated twice. Keep one"),
        (~table["type"].isin(["entry", "exit"]), "has no valid type. Give 'entry' or 'exit'"),
    ):
        if wrong.any():
            raise ValueError(f"the node {format_names(table.index[wrong])} {fault}.")
    return table.reindex(nodes.index)


def _properties(data: pd.Series) -> tuple[dict[str, float], float]:
    """A gas's properties, and the normal m³ in one of the file's.

    GasLib takes mass flows from the density, and the gas law from the molar mass. Both hold if the
    heating value is kept per kg.
    """
    methane, per_molar_mass = Gas(), MOLES_PER_NORMAL_M3 / 1000
    _, hhv, density, molar_mass = data.fillna({"calorificValue": methane.hhv})
    if np.isnan(molar_mass):
        molar_mass = methane.molar_mass if np.isnan(density) else density / per_molar_mass
    volume = 1.0 if np.isnan(density) else density / (molar_mass * per_molar_mass)
    return {"molar_mass": molar_mass, "hhv": hhv / volume}, volume


def _own_gases(builder: NetworkBuilder, sources: pd.DataFrame, mean: pd.Series) -> pd.DataFrame:
    """Name each gas after its first source. Return each source's `gas` and relative `richness`."""
    data, own = sources.fillna(mean), pd.DataFrame({"gas": "", "richness": 1.0}, sources.index)
    groups = [rows for _, rows in data.groupby(_GAS[1:], dropna=False, sort=False)]
    gases = {}
    for rows in groups if len(groups) > 1 else ():
        name = f"gas of {rows.index[0]}"
        gases[name] = {"natural_gas": {"methane": 1.0}, "fossil": True}
        gases[name]["properties"] = _properties(rows.iloc[0])[0]
        richness = np.nan_to_num(rows["calorificValue"].iloc[0] / mean["calorificValue"], nan=1.0)
        own.loc[rows.index, ["gas", "richness"]] = name, richness
    if gases:
        builder.set_gas(gases=gases)
    return own


def _gas(
    builder: NetworkBuilder, nodes: pd.DataFrame, nomination: pd.DataFrame, apart: bool
) -> tuple[float, float, pd.DataFrame]:
    """Set the mean gas. Return the MW in 1 m³/s and in 1 MW of the file, and each node's gas."""
    sources = nomination[_GAS].fillna(nodes[_GAS])[nodes["tag"] == "source"]
    flows = nomination["flowMax"].fillna(nomination["powerMax"] / sources["calorificValue"])
    weights = flows[sources.index].fillna(0).clip(lower=0)
    weights = weights if weights.any() else weights + 1
    mean = sources.mul(weights, axis=0).sum() / sources.notna().mul(weights, axis=0).sum()
    differing = sources.columns[sources[weights > 0].nunique() > 1]
    builder.omit(
        "The entries' gases differ; the network carries their mean by nominated flow, in",
        differing.intersection(_GAS[:1]) if apart else differing,
    )
    builder.assume("No source states these, so methane at 15 °C does", mean.index[mean.isna()])
    if (wrong := (mean <= 0) | ((sources <= 0).any() & apart)).any():
        raise ValueError(
            f"the sources' {format_names(mean.index[wrong])} must be above 0. Mend it."
        )
    properties, volume = _properties(mean)
    if abs(volume - 1) > 0.005:
        builder.assume(
            f"normDensity and molarMass disagree. Mass and energy flows are the file's, and one of "
            f"its m³ is {volume:.4f} normal m³ of n.hcng.gas"
        )
    temperature = np.nan_to_num(mean["gasTemperature"], nan=Gas().temperature)
    gas = builder.set_gas(temperature=temperature, properties=properties)
    own = _own_gases(builder, sources if apart else sources[:0], mean).reindex(nodes.index)
    return gas.lhv * volume, gas.to_mw(1.0, "MW_hhv"), own.fillna({"gas": "", "richness": 1.0})


def _buses(builder: NetworkBuilder, nodes: pd.DataFrame, nomination: pd.DataFrame) -> None:
    geographic = nodes[["geoWGS84Long", "geoWGS84Lat"]]
    placed = geographic.notna().all(axis=None) and geographic.any(axis=None)
    x, y = (geographic if placed else nodes[["x", "y"]]).fillna(0.0).to_numpy().T
    low = np.fmax(nodes["pressureMin"], nomination["pressureMin"])
    high = np.fmin(nodes["pressureMax"], nomination["pressureMax"])
    builder.add(
        "GasBus",
        nodes.index,
        pressure_min=low,
        pressure_max=high,
        pressure_set=low.where(low == high),
        elevation=nodes["height"],
        x=x,
        y=y,
    )
    builder.assume(
        "Without limits, the pressure may be from 1 to 100 bar", low.index[(low + high).isna()]
    )
    tighter = (nomination["contractPressureMin"] > low) | (nomination["contractPressureMax"] < high)
    builder.omit("Contract pressures inside the technical limits are not held", low.index[tighter])


def _entries_and_exits(
    builder: NetworkBuilder,
    nodes: pd.DataFrame,
    nomination: pd.DataFrame,
    given: bool,
    gas: pd.Series,
) -> None:
    role = nomination["type"].fillna(nodes["tag"].map({"source": "entry", "sink": "exit"}))
    entry, leaving, names = role == "entry", role == "exit", nodes.index
    unnominated = nomination["flowMin"].isna() & nomination["flowMax"].isna()
    # The network's limits are for the node's usual direction.
    usual = nodes["tag"] == role.map({"entry": "source", "exit": "sink"})
    least, most = nodes["flowMin"].where(usual), nodes["flowMax"].where(usual)
    low = nomination["flowMin"].fillna(least.clip(lower=0)).fillna(0.0).mask(unnominated, 0.0)
    high = nomination["flowMax"].fillna(most).mask(unnominated & (leaving | given), 0.0)
    if given:
        builder.omit("Without a nominated flow, it is 0", names[unnominated & role.notna()])
        outside = ~unnominated & ((high < least) | (low > most))
        builder.omit("The nomination overrides the network's flowMin or flowMax", names[outside])
    else:
        builder.omit(
            "There is no scenario, so every Load is 0 and the sources' flowMin is not held"
        )
    if (low > high).any():
        raise ValueError(f"the flow bounds of {format_names(names[low > high])} cross. Swap them.")
    fixed = low == high
    builder.add_supplies(
        names,
        names,
        low.mask(fixed, low.clip(upper=0)),
        high.mask(fixed, np.fmax(most, high)),
        entry,
        p_set=low.where(fixed),
        **({"gas": gas} if gas.any() else {}),
    )
    builder.add("Load", names, leaving, bus=names, p_set=low)
    builder.add_supplies(names + " extra", names, low - high, 0.0, leaving & ~fixed)


def _ends(arcs: pd.DataFrame) -> dict[str, pd.Series]:
    return {"bus0": arcs["from"], "bus1": arcs["to"]}


def _passive(builder: NetworkBuilder, arcs: pd.DataFrame) -> None:
    pipes = arcs[arcs["tag"] == "pipe"]
    builder.add(
        "Pipeline",
        pipes.index,
        **_ends(pipes),
        length=pipes["length"] / 1000,
        diameter=pipes["diameter"],
        roughness=pipes["roughness"] * 1000,
        **flow_limits(pipes["flowMin"], pipes["flowMax"]),
    )
    builder.assume("Without a roughness, it is 0.012 mm", pipes.index[pipes["roughness"].isna()])
    for end in ("from", "to"):
        builder.tighten(pipes[end], pipes["pressureMin"], pipes["pressureMax"])
    resistors = arcs[arcs["tag"] == "resistor"]
    builder.add(
        "Resistor",
        resistors.index,
        **_ends(resistors),
        drag_factor=resistors["dragFactor"],
        diameter=resistors["diameter"],
        pressure_loss=resistors["pressureLoss"],
        **flow_limits(resistors["flowMin"], resistors["flowMax"]),
    )
    for kind in ("shortPipe", "valve"):
        rows = arcs[arcs["tag"] == kind]
        builder.add_valves(
            rows.index,
            **_ends(rows),
            low=rows["flowMin"],
            high=rows["flowMax"],
            switchable=kind == "valve",
        )
    valves = arcs[arcs["tag"] == "valve"]
    (low0, high0), (low1, high1) = (_bus_limits(builder, valves[end]) for end in ("from", "to"))
    binds = np.maximum(high0 - low1, high1 - low0) > valves["pressureDifferentialMax"]
    builder.omit("pressureDifferentialMax across a closed valve is not held", valves.index[binds])


def _bus_limits(builder: NetworkBuilder, buses: pd.Series) -> np.ndarray:
    return builder.frame("GasBus").reindex(buses)[["pressure_min", "pressure_max"]].to_numpy().T


def _stations(builder: NetworkBuilder, arcs: pd.DataFrame) -> None:
    """Compressor stations and control valves, which may work, be bypassed or shut."""
    rows = arcs[arcs["tag"].isin(["compressorStation", "controlValve"])]
    names, compresses = rows.index, rows["tag"] == "compressorStation"
    (low, _), (_, high) = _bus_limits(builder, rows["from"]), _bus_limits(builder, rows["to"])
    narrower = (rows["pressureInMin"] > low) | (rows["pressureOutMax"] < high)
    builder.tighten(rows["from"], low=rows["pressureInMin"])
    builder.tighten(rows["to"], high=rows["pressureOutMax"])
    builder.omit(
        "pressureInMin and pressureOutMax hold even while the station is bypassed or shut",
        names[narrower],
    )
    bypass = ~rows["internalBypassRequired"].isin(["0", "false"])
    common = _ends(rows) | {"switchable": True}
    lift = np.fmin(high, rows["pressureOutMax"]) / np.fmax(low, rows["pressureInMin"]).clip(lower=1)
    backflow = bypass & ~(rows["flowMin"] >= 0)
    builder.add(
        "Compressor",
        names,
        compresses,
        **common,
        **flow_limits(rows["flowMin"], rows["flowMax"]),
        bypass=backflow,
        ratio_max=lift.clip(lower=1),
    )
    builder.omit(
        "Compressor maps, drives and fuel (the .cs file); only the pressure limits bound the ratio",
        names[compresses],
    )
    losses = rows[["pressureLossIn", "pressureLossOut"]].sum(axis=1)
    drags = rows[["dragFactorIn", "dragFactorOut"]].sum(axis=1)
    builder.omit(
        "Losses in a station's inlet and outlet piping",
        names[(drags > 0) | (compresses & (losses > 0))],
    )
    builder.add(
        "Regulator",
        names,
        ~compresses,
        **common,
        **flow_limits(rows["flowMin"], rows["flowMax"], bypass),
        bypass=bypass,
        drop_min=rows["pressureDifferentialMin"].fillna(0.0) + losses,
        drop_max=rows["pressureDifferentialMax"] + losses,
        pressure_set=rows["pressureSet"],
    )
    builder.omit(
        "pressureSet is held even while the control valve is bypassed or shut",
        names[rows["pressureSet"].notna()],
    )
