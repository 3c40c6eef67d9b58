"""Writing gas results to the network, and clearing results that no longer hold."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.kinds import companions
from pypsa_hcng.network.view import GasNetworkView, Rows
from pypsa_hcng.physics import laws
from pypsa_hcng.physics.gas import Fluid
from pypsa_hcng.transport.nodes import CELL_SERIES

#: Our result series, by PyPSA component.
SERIES = {
    "Bus": ("pressure", "h2_fraction", "wobbe_index", "co2_intensity"),
    "Link": ("linepack", "inflow", "outflow", "ratio", "h2_fraction"),
    "Process": ("h2_fraction",),
    "Store": ("h2_fraction",),
    "StorageUnit": ("h2_fraction",),
}


def our_series(n: Network, component: str) -> list[str]:
    """The names of the gas results that a PyPSA component has now, those of pipe cells included."""
    known = SERIES.get(component, ())
    return [x for x in n.c[component].dynamic if x in known or x.startswith(CELL_SERIES)]


def write_series(
    view: GasNetworkView, rows: Rows, name: str, values: np.ndarray, whole: bool = False
) -> None:
    """Write (step, row) values, keeping other snapshots. With `whole`, other rows get NaN."""
    c, steps = view.n.c[rows.component], view.steps
    old = c.dynamic.get(name)
    has_old = old is not None and len(old.columns) > 0
    columns = c.static.index if whole else rows.index
    if has_old and not whole and not old.columns.equals(columns):
        columns = old.columns.union(rows.index, sort=False)
    where = (
        np.arange(len(columns)) if columns.equals(rows.index) else columns.get_indexer(rows.index)
    )
    data = np.full((len(view.n.snapshots), len(columns)), np.nan)
    if has_old:
        kept = where if whole else slice(None)
        aligned = old if old.columns.equals(columns) else old.reindex(columns=columns)
        data[:, kept] = aligned.to_numpy(float)[:, kept]
    count = len(steps.positions)
    cube = np.broadcast_to(values, (steps.size, len(rows))).reshape(steps.repeats, count, len(rows))
    data[np.ix_(steps.positions, where)] = cube.transpose(1, 0, 2).reshape(count, len(where))
    c.dynamic[name] = pd.DataFrame(data, view.n.snapshots, columns, copy=False)


def pipe_content(
    view: GasNetworkView,
    pressure: np.ndarray,
    steps: np.ndarray | slice = slice(None),
    fluid: Fluid | None = None,
) -> np.ndarray:
    """Line pack of each pipe at the (step, gas bus) pressures of some steps.

    `fluid` is each pipe's own gas in those steps, if the blend is tracked.
    """
    p0, p1 = (pressure[:, view.pipes.bus(end)] for end in ("bus0", "bus1"))
    content = laws.linepack(p0, p1, view.geometry.take(steps), fluid or view.fluid)
    return content * view.pipes.active[steps]


def write_hydraulics(
    view: GasNetworkView,
    pressure: np.ndarray,
    content: np.ndarray,
    start: np.ndarray | None,
    steady: bool,
) -> None:
    """Write pressure, line pack, inflow, outflow and compressor ratios.

    `content` is each pipe's line pack, and `start` that before each run if it is not cyclic.
    The mean flows must be in `links_t.p0` already.
    """
    steps, pipes = view.steps, view.pipes
    write_series(view, view.buses, "pressure", pressure, whole=True)
    compressors = view.kind("Compressor")
    if len(compressors):
        ratio = pressure[:, compressors.bus("bus1")] / pressure[:, compressors.bus("bus0")]
        write_series(view, compressors, "ratio", np.where(compressors.active, ratio, np.nan))
    if not len(pipes):
        return
    before = content[steps.previous]
    if start is not None:
        before[steps.first] = start
    packing = 0.0 if steady else (content - before) / steps.hours
    flow = view.rows("Link", pipes.names).result("p0")
    write_series(view, pipes, "linepack", content)
    write_series(view, pipes, "inflow", flow + packing / 2)
    write_series(view, pipes, "outflow", flow - packing / 2)
    stores = view.rows("Store", view.buses.names + companions.LINEPACK.suffix)
    write_series(view, stores, "e", view.at_both_ends(content)[:, stores.bus("bus")])


def write_zone_shares(view: GasNetworkView) -> None:
    """Write the hydrogen fraction that leaves each mixing zone."""
    if not len(view.kind("MixingZone")):
        return
    zones = view.rows("Process", view.kind("MixingZone").names)
    plain = view.rows("Process", zones.names + companions.UNBLENDED.suffix)
    total = zones.result("p").copy()
    total[:, (zones.names + companions.UNBLENDED.suffix).get_indexer(plain.names)] += plain.result(
        "p"
    )
    share = np.where(total > 1e-9, zones.result("p2") / np.maximum(total, 1e-9), 0.0)
    fraction = view.gas.volume_fraction(share)
    capped = ~np.isnan(view.kind("MixingZone")["h2_max"])
    write_series(view, zones, "h2_fraction", np.where(capped, fraction, view.gas.h2_fraction))


def clear(n: Network, snapshots: pd.Index, ours_only: bool = False) -> None:
    """Blank the results of some snapshots, so that none can pass for a solution."""
    everything = len(snapshots) == len(n.snapshots)
    for c in n.components:
        outputs = [] if ours_only else c.defaults.index[c.defaults.status == "Output"]
        ours = our_series(n, c.name)
        for name in [name for name in (*outputs, *ours) if name in c.dynamic]:
            frame = c.dynamic[name]
            if everything and name in ours:
                del c.dynamic[name]
            elif everything:
                c.dynamic[name] = frame.iloc[:, :0]
            elif len(frame.columns):
                c.dynamic[name] = frame.mask(
                    pd.Series(frame.index.isin(snapshots), frame.index), axis=0
                )
        for name in [name for name in outputs if name.endswith("_nom_opt") or name == "mu"]:
            c.static[name] = c.defaults.default[name]
    if not ours_only:
        n._objective = None


@contextmanager
def keeping_other_snapshots(n: Network) -> Iterator[None]:
    """Stop PyPSA from writing a pressure of 0 to the snapshots that it did not solve."""
    kept = n.c.buses.dynamic.pop("pressure", None)
    yield
    n.c.buses.dynamic.pop("pressure", None)
    if kept is not None:
        n.c.buses.dynamic["pressure"] = kept
