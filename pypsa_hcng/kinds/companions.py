"""Rows that a gas component brings along, so that every bus balances in PyPSA's own terms."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import KIND
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.network.view import Rows


class Companion(NamedTuple):
    """A row named after its owner plus `suffix`."""

    kind: str
    component: str
    suffix: str
    carrier: str


#: A Store at each bus with half the content of the pipes that end there.
LINEPACK = Companion("LinePack", "Store", " linepack", "line pack")
#: A Link that draws a compressor's fuel or power and delivers nothing.
DRIVE = Companion("Drive", "Link", " drive", "compressor drive")
#: A Process that passes plain natural gas beside a mixing zone with a cap.
UNBLENDED = Companion("Unblended", "Process", " unblended", "mixing zone")
#: The carrier of the rows that charge an adopted pipe's losses and running costs.
METER_CARRIER = "gas meter"
_COLOURS = {
    "HCNG": "#d9822b",
    "HCNG pipeline": "#b5651d",
    "line pack": "#f0b27a",
    METER_CARRIER: "#8c8c8c",
    "compressor": "#7a4f9e",
    "compressor drive": "#b39ddb",
    "regulator": "#5c7a8a",
    "valve": "#90a4ae",
    "resistor": "#616161",
    "mixing zone": "#2a9d8f",
    "electrolyzer": "#e75fa4",
    "methanator": "#9a7d0a",
    "hydrogen storage": "#bf13a0",
    "gas turbine": "#b23a2e",
    "hydrogen injection": "#56b4e9",
}
#: PyPSA's attributes that a companion must have at their default.
_FIXED = (
    *("sign", "standing_loss", "e_nom_extendable", "p_nom_extendable", "p_min_pu"),
    *("committable", "maintainable", "ramp_limit_up", "ramp_limit_down"),
)

logger = logging.getLogger("pypsa_hcng")


def ensure_carriers(n: Network) -> None:
    """Define and colour our carriers. `add` does not, as shared ones stop `n.merge`."""
    tables_with_ours = (c.static for c in n.components if KIND in c.static)
    used = {
        x for s in tables_with_ours for x in tables.text(s, "carrier")[tables.text(s, KIND) != ""]
    }
    used |= set(tables.text(n.c.buses.static, "carrier")) & {METER_CARRIER}
    if missing := sorted(used - {""} - set(tables.row_names(n.c.carriers.static))):
        n.add("Carrier", missing)
    carriers = n.c.carriers.static
    colours = np.array([_COLOURS.get(name, "") for name in tables.row_names(carriers)], object)
    tables.write(
        n, "Carrier", (tables.text(carriers, "color") == "") & (colours != ""), "color", colours
    )


def is_companion(static: pd.DataFrame) -> np.ndarray:
    return tables.is_kind(static, LINEPACK.kind, DRIVE.kind, UNBLENDED.kind)


def reset(n: Network) -> None:
    """Undo edits of companions that would break the laws, as a change to a whole column makes."""
    for component in ("Store", "Link", "Process"):
        c, ours = n.c[component], is_companion(n.c[component].static)
        for column in (name for name in _FIXED if name in c.defaults.index and ours.any()):
            usual, values = float(c.defaults.default[column]), tables.numbers(c.static, column)
            varying = tables.series_of(n, component, column, c.static.index[ours]).columns
            edited = ours & ((~np.isnan(values) & (values != usual)) | c.static.index.isin(varying))
            if edited.any():
                logger.warning(
                    "%s %s: %s has no effect on a row that pypsa_hcng keeps, and is reset.",
                    *(component, format_names(tables.row_names(c.static)[edited].unique()), column),
                )
                tables.write(n, component, edited, column, usual)
                tables.drop_series(n, component, column, varying)


def reconcile(n: Network, companion: Companion, owners: pd.Index, **columns: Any) -> None:
    """Give each owner its companion, and remove those without one."""
    static = n.c[companion.component].static
    ours = tables.is_kind(static, companion.kind)
    if owners.empty and not ours.any():
        return
    # Looking up Arrow strings is slow.
    names, wanted = (
        tables.row_names(static).astype(object),
        (owners + companion.suffix).astype(object),
    )
    stale = names[ours & ~names.isin(wanted)].unique()
    if len(stale):
        n.remove(companion.component, stale)
    taken = names[~ours & names.isin(wanted)].unique()
    if len(taken):
        raise ValueError(
            f"{companion.component} {', '.join(map(repr, taken))}: pypsa_hcng needs this name for "
            f"a {companion.carrier} row of its own. Rename yours."
        )
    new = ~wanted.isin(names[~names.isin(stale)])
    if new.any():
        values = {k: np.asarray(v)[new] if np.ndim(v) else v for k, v in columns.items()}
        marks = {KIND: companion.kind}
        n.add(companion.component, wanted[new], carrier=companion.carrier, **marks, **values)


def of(rows: Rows, companion: Companion) -> tuple[Rows, np.ndarray]:
    """The companions of some rows, and the position of each one's owner among those rows."""
    return rows.companions(companion.kind, companion.component, companion.suffix)


def result(rows: Rows, companion: Companion, name: str) -> np.ndarray:
    """A (step, row) result of the rows' companions; 0 for a row that has none."""
    (found, owner), values = of(rows, companion), np.zeros(rows.active.shape)
    values[:, owner] = found.result(name)
    return values


def beside(rows: Rows, companion: Companion, owners: np.ndarray, **columns: Any) -> None:
    """Give the masked table rows a companion between the same two buses."""
    first = owners.reshape(max(len(rows.view.n.scenarios), 1), -1).any(axis=0)
    ports = {end: rows.text(end)[first] for end in ("bus0", "bus1")}
    reconcile(rows.view.n, companion, rows.names[first], **ports, **columns)


def follow(rows: Rows, companion: Companion, **columns: np.ndarray) -> None:
    """Give the companions their owners' buses and time in service, and then these columns.

    Each has a value for each table row of the owners, or (snapshot, table row) values.
    """
    found, owner = of(rows, companion)
    if not len(found):
        return
    owner = np.arange(len(rows.index)).reshape(-1, len(rows))[:, owner].ravel()
    shared = {name: rows.native(name) for name in ("active", "build_year", "lifetime")}
    shared |= {end: tables.text(rows.table, end)[rows.places] for end in ("bus0", "bus1")}
    for column, values in (shared | columns).items():
        (found.write if values.ndim == 1 else found.write_values)(column, values[..., owner])
