"""Checks of the whole network before a solve."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.emissions import plants, ports
from pypsa_hcng.inputs import derived, remarks, row_checks
from pypsa_hcng.kinds import KINDS, companions, present
from pypsa_hcng.kinds.base import OR_TRACKED
from pypsa_hcng.network import pypsa_compat, settings, tables
from pypsa_hcng.network.attributes import EVERY_SCHEMA, HYDRAULIC, KIND, PLAIN
from pypsa_hcng.network.errors import format_names, refuse
from pypsa_hcng.network.options import Options
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.physics.gas import BUILT_IN

logger = logging.getLogger("pypsa_hcng")


def _misaligned(n: Network) -> Iterator[str]:
    """Input series over other snapshots. Each is emptied, so that the other checks can run."""
    ours = {a.column for kind in EVERY_SCHEMA for a in kind.attributes.values()}
    for c in n.components:
        inputs = ours.union(tables.inputs(n, c.name))
        for column, frame in list(c.dynamic.items()):
            if column in inputs and len(frame.columns) and not frame.index.equals(n.snapshots):
                c.dynamic[column] = pd.DataFrame(index=n.snapshots, columns=frame.columns[:0])
                yield (
                    f"{c.name} {format_names(frame.columns)}: the series {column} has another "
                    "index than n.snapshots. Reindex it, and fill any gaps."
                )


def _misplaced(n: Network) -> Iterator[str]:
    """Values put into the tables where nothing would read them."""
    for kind in EVERY_SCHEMA:
        c = n.c[kind.component]
        if c.static.empty:
            continue
        native = set(c.defaults.index)
        for a in kind.attributes.values():
            if a.name != a.column and a.name in c.static and a.name not in native:
                rows = tables.rows_of(n, kind)
                if (given := tables.text(rows, a.name) != "").any():
                    yield (
                        f"{kind.name} {format_names(rows.index[given])}: the column {a.name} is "
                        f"not read. Set {a.column} instead, and drop {a.name}."
                    )
            if a.column in native or (frame := c.dynamic.get(a.column)) is None:
                continue
            if len(unknown := frame.columns.difference(c.static.index)):
                yield (
                    f"The series {a.column} has the column {format_names(unknown)}, which is no "
                    f"{c.name}. Correct or drop it."
                )
            varying = frame.columns.intersection(tables.rows_of(n, kind).index)
            if len(varying) and not a.varies and not a.column.startswith(("bus", "efficiency")):
                yield (
                    f"{kind.name} {format_names(varying)}: {a.name} cannot vary over time. Drop "
                    "the series."
                )


def _static_only(n: Network) -> Iterator[str]:
    """Series of the attributes that PyPSA reads only from the static table."""
    for c in n.components:
        for column in (name for name, frame in c.dynamic.items() if len(frame.columns)):
            if column in tables.inputs(n, c.name) and not c.defaults.varying[column]:
                names, mend = c.dynamic[column].columns, "Drop the series."
                if column in ("active", "p_nom", "e_nom"):
                    mend = "Give an outage in in_service, or a limit per unit, such as p_max_pu."
                yield f"{c.name} {format_names(names)}: {column} cannot vary over time. {mend}"


def _wired(view: GasNetworkView) -> Iterator[str]:
    """Electric branches at gas buses."""
    for rows in map(view.rows, ("Line", "Transformer")):
        if len(rows):
            on_gas = (rows.bus("bus0") >= 0) | (rows.bus("bus1") >= 0)
            yield from rows.complain(on_gas, "cannot end at a GasBus. Use a Pipeline or a Link.")


def _gaps(n: Network, snapshots: pd.Index) -> Iterator[str]:
    positions = n.snapshots.get_indexer(snapshots)
    for c in n.components:
        yield from row_checks.gap_faults(n, c.name, snapshots)
    hours = n.snapshot_weightings.stores.to_numpy(float)[positions]
    if not (hours > 0).all():
        step = int(np.argmin(hours > 0))
        yield (
            f"snapshot_weightings.stores is {hours[step]:g} at {snapshots[step]}: give each "
            "step's length in hours."
        )


def _feeding_ports(view: GasNetworkView) -> Iterator[tuple[Rows, str, np.ndarray]]:
    """Each port of the Links and Processes, with the mask of rows that can deliver through it."""
    for component in ("Link", "Process"):
        rows = view.rows(component)
        if not len(rows):
            continue
        outside = ~np.isin(rows.text(KIND), [*HYDRAULIC, companions.DRIVE.kind])
        for port in view.n.c[component].ports:
            rate = rows.rate(f"bus{port}")
            feeds = ((rate > 0) & (rows["p_max_pu"] > 0)) | ((rate < 0) & (rows["p_min_pu"] < 0))
            yield rows, f"bus{port}", (feeds & rows.active).any(axis=0) & outside


def _unsupplied(view: GasNetworkView) -> Iterator[str]:
    supplied = [rows.bus(port)[feeds] for rows, port, feeds in _feeding_ports(view)]
    for component in ("Generator", "Store", "StorageUnit"):
        rows = view.rows(component)
        gives = rows.active & (rows.text(KIND) != companions.LINEPACK.kind)
        if component == "Store":
            gives &= rows["e_cyclic"] == 0
        elif component == "StorageUnit":
            gives &= (rows["cyclic_state_of_charge"] == 0) | (rows["inflow"] > 0)
        supplied.append(rows.bus("bus")[gives.any(axis=0)])
    loads = view.rows("Load")
    demand = view.at_buses(-loads["sign"] * loads["p_set"] * loads.active, loads.bus("bus"))
    supplied.append(np.flatnonzero((demand < 0).any(axis=0)))
    buses = np.concatenate(supplied)
    islands = view.groups(*HYDRAULIC, outages=False)
    dry = ~np.isin(islands, islands[buses[buses >= 0]])
    starved = (demand > 0).any(axis=0) & dry
    burners = plants.converted(view)
    if (idle := np.r_[dry, False][burners.bus("bus0")] & burners.active.any(axis=0)).any():
        logger.warning(
            "GasTurbine %s cannot run: its gas has no supply.", format_names(burners.names[idle])
        )
    for island in np.unique(islands[starved]):
        members = islands == island
        yield (
            f"GasBus {format_names(view.buses.names[members & starved])}: this gas island has "
            f"demand (up to {demand[:, members].sum(axis=1).max():g} MW) but no supply. Connect "
            "it with a pipe, or add a Generator."
        )


def _off_blend(view: GasNetworkView) -> Iterator[str]:
    """Whatever would put gas of another composition into a network with a fixed blend."""
    share, zones = view.gas.h2_fraction, view.kind("MixingZone")
    blended = {*view.buses.names[view.joined].tolist(), *zones.text("bus")}
    blended -= set(view.buses.names[view.own_gas != ""])
    hydrogen = {*zones.text("bus_h2"), *view.buses.names[view.own_gas == "hydrogen"]}

    def on(rows: Rows, port: str, buses: set[str] = blended) -> np.ndarray:
        return np.array([bus in buses for bus in rows.text(port)], bool)

    for kind, rows in present(view, KINDS):
        for wrong, message in kind.blend_faults(rows, partial(on, rows)):
            yield from rows.complain(wrong, message)
    links = view.rows("Link")
    bypass = on(links, "bus0", hydrogen) & on(links, "bus1")
    yield from links.complain(
        bypass & (links.text(KIND) == "") & (0 < share < 1),
        "passes from a hydrogen bus into the blend, around the MixingZone. Feed it through a "
        f"MixingZone, {OR_TRACKED}",
    )
    generators, loads = view.rows("Generator"), view.rows("Load")
    negative = loads["sign"] * loads["p_set"] > 0
    feeders = [
        (generators, "bus", generators["h2_fraction"], generators.bus("bus") >= 0),
        (loads, "bus", loads["h2_fraction"], (loads.bus("bus") >= 0) & negative),
    ]
    for rows, port, feeds in _feeding_ports(view):
        stated = view.steps.stack(rows.column("h2_fraction")[None])
        into = on(rows, port) | (rows.own_gas(port) != "")
        feeders.append((rows, port, stated, feeds & into & (rows.text(KIND) == "")))
    blend = BUILT_IN[int(share)] if share in (0, 1) else ""
    for rows, port, stated, feeds in feeders:
        own, named = rows.own_gas(port), rows.text("gas")
        yield from rows.complain(
            (np.abs(stated - share) > 1e-9) & feeds & (own == ""),
            f"its h2_fraction differs from the network's {share:g}. Leave it unset, {OR_TRACKED}",
        )
        differs = (named != "") & (named != np.where(own == "", blend, own))
        if port != "bus":  # a row that states no gas passes on what it takes, unless it reforms it
            other = "bus1" if port == "bus0" else "bus0"
            taken, held = (np.where(x == "", blend, x) for x in (rows.own_gas(other), own))
            passes_on = (rows.bus(other) >= 0) & (named == "") & np.isnan(stated)
            differs = differs | (passes_on & (taken != held) & (own != "hydrogen"))
        differs = differs | ((own != "") & (np.abs(stated - (own == "hydrogen")) > 1e-9))
        yield from rows.complain(
            differs & feeds,
            f"it delivers another gas than its island holds. Give both the same gas, {OR_TRACKED}",
        )


def _gas_names(view: GasNetworkView) -> Iterator[str]:
    """Plain rows that name an unknown or a wrong gas, and islands that are to hold two."""
    for component in ("Link", "Process", "Load"):
        yield from row_checks.unknown_gases(view.rows(component))
    generators, fed = view.rows("Generator"), ports.injected_gas(view.rows("Generator"))
    named, inlets = generators.text("gas"), view.kind("MixingZone")
    for port, gas in zip(("bus_gas", "bus_h2"), BUILT_IN, strict=True):
        fed = np.where(np.isin(generators.text("bus"), inlets.text(port)), gas, fed)
    yield from generators.complain(
        (named != "") & (fed != "") & (named != fed) & (generators.bus("bus") < 0),
        "its gas would enter the pipes as another, through a MixingZone or an Injection. Put it on "
        "a GasBus, or feed it through an Injection with the same gas.",
    )
    named = view.buses.text("gas")
    for bus in np.flatnonzero((named != "") & (named != view.own_gas)):
        yield (
            f"GasBus {view.buses.names[bus]!r}: gas is {named[bus]!r}, but another bus of its "
            f"island has {view.own_gas[bus]!r}. Leave both unset, give each source its gas, and "
            "solve with blending='tracked'."
        )


def _unpriced_risks(view: GasNetworkView) -> Iterator[str]:
    message = (
        "cannot be combined with a risk preference, which sees PyPSA's own costs alone. Put it "
        "into marginal_cost instead."
    )
    priced = [(rows, kind.costs) for kind, rows in present(view, KINDS)]
    priced += [(view.rows(name), ("co2_price",)) for name in PLAIN]
    for rows, names in [(view.rows("Generator"), ("curtailment_cost",)), *priced]:
        for name in names:
            yield from rows.complain(rows[name] != 0, f"{name} {message}")


def _dispatch_faults(view: GasNetworkView, options: Options, sound: bool) -> Iterator[str]:
    """Faults that do not hinder a simulation. Some need `sound` rows to be told."""
    yield from _unsupplied(view)
    if view.n.has_risk_preference:
        yield from _unpriced_risks(view)
    if sound:
        yield from plants.limit_faults(view, options.blending == "tracked")
        for kind, rows in present(view, KINDS):
            for wrong, message in kind.dispatch_faults(rows):
                yield from rows.complain(wrong, message)


def _whole(view: GasNetworkView, options: Options) -> Iterator[str]:
    """Faults of how sound rows go together."""
    for kind, rows in present(view, KINDS):
        yield from row_checks.edit_faults(kind, rows)
    yield from _wired(view)
    yield from _gas_names(view)
    if options.blending == "fixed":
        yield from _off_blend(view)
    yield from ports.port_faults(view.n, options.blending == "tracked")
    if options.initial_pressure is not None:
        try:
            options.start_pressure(view)
        except ValueError as error:
            yield str(error)


def prepare(
    n: Network,
    options: Options,
    snapshots: pd.Index,
    by_period: bool = False,
    faults: list[str] | None = None,
    size_pipes: bool = True,
    warn: bool = True,
) -> GasNetworkView:
    """Refuse bad input in one error, or refresh the derived columns and return the arrays.

    `faults` are those that the caller has already found. Run this inside `tables.transaction`.
    A simulation passes `size_pipes=False`, which also skips the checks of a dispatch.
    """
    faults = [*(faults or []), *options.faults(), *_misaligned(n), *_gaps(n, snapshots)]
    faults += [*_misplaced(n), *_static_only(n)]
    row_faults = [f for k in EVERY_SCHEMA for f in row_checks.row_faults(n, k)]
    stored = settings.cleaned(settings.load(n))
    with np.errstate(all="ignore"):
        if not row_faults:
            row_faults = row_checks.gas_faults(settings.gas_of(n))
        if not row_faults:
            settings.save(n, stored)
            derived.refresh(n, by_period, options.blending == "tracked", size_pipes)
            companions.ensure_carriers(n)
            companions.reset(n)
            for kind, rows in present(GasNetworkView(n), KINDS) if size_pipes else ():
                kind.before_dispatch(rows)
            pypsa_compat.mend_fixed_dispatch(n)
        view = GasNetworkView(n, snapshots, by_period, options.flow_model, size_pipes)
        faults += row_faults
        if size_pipes:
            faults += _dispatch_faults(view, options, not row_faults)
        if not row_faults:
            faults += _whole(view, options)
    refuse(faults)
    for remark in remarks.remarks(view) if warn else ():
        logger.warning("%s", remark)
    pypsa_compat.mend_empty_tables(n)
    return view


def snapshots_of(n: Network, snapshots: object) -> pd.Index:
    """The snapshots that a solve was asked for, as part of the network's index."""
    if not n.snapshots.is_unique:
        repeated = [str(x) for x in n.snapshots[n.snapshots.duplicated()].unique()]
        raise ValueError(
            f"The snapshot {format_names(repeated)} occurs more than once, as local time does "
            "when the clocks go back. Use UTC or standard time."
        )
    if snapshots is None:
        return n.snapshots
    wanted = snapshots if pd.api.types.is_list_like(snapshots) else [snapshots]
    positions = n.snapshots.get_indexer(wanted if isinstance(wanted, pd.Index) else list(wanted))  # type: ignore[call-overload]
    if not len(positions) or (positions < 0).any() or (np.diff(positions) <= 0).any():
        raise ValueError(
            f"snapshots is {snapshots!r}: give some of the network's snapshots, in their order."
        )
    return n.snapshots[positions]
