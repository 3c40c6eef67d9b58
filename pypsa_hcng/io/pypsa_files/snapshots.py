"""The snapshots of a CSV folder, and the order of the rows of its time series."""

import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_hcng.io.pypsa_files import table

LEVELS = ("period", "timestep", "snapshot")
WEIGHTS = ("objective", "stores", "generators", "weightings")
_LOCAL_DATE = re.compile(r"\d{1,2}([./-])\d{1,2}\1\d{2,4}\b.*")


class Snapshots(NamedTuple):
    """The table of snapshots in PyPSA's layout, and the first cell of each of its rows."""

    frame: pd.DataFrame
    keys: list[str]


def _local_dates(texts: list[str]) -> pd.Index:
    """Dates as a spreadsheet writes them. Even steps may show whether the day comes first."""
    readings: list[pd.Index] = []
    for day_first in (True,) if "." in texts[0][:3] else (True, False):
        with suppress(ValueError):
            dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first)
            first = [int(re.split(r"\D", text)[0]) for text in texts]
            fits = list(dates.day if day_first else dates.month) == first
            if fits and not any(dates.equals(other) for other in readings):
                readings.append(dates)
    if len(readings) == 2:
        readings = [dates for dates in readings if dates.diff().nunique() == 1]
    if len(readings) != 1:
        raise ValueError(
            f"dates such as {texts[0]!r} do not show which is the day and which the month. Write "
            "them like 2030-01-31 00:00."
        )
    return readings[0]


def _labels(texts: list[str]) -> pd.Index:
    """Snapshots as whole numbers or dates if they all are, and otherwise as text."""
    if all(re.fullmatch(r"-?\d{1,18}", text) for text in texts):
        return pd.Index(map(int, texts))
    if table.sort_of(texts) == "number" and all(texts):
        return pd.Index(map(float, texts))
    if all(map(_LOCAL_DATE.fullmatch, texts)):
        return _local_dates(texts)
    if all(re.search(r"\d{4}", text) for text in texts):
        for style in ("ISO8601", None):
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                return pd.to_datetime(texts, format=style)
    return pd.Index(texts, dtype=object)


def weights(frame: pd.DataFrame, name: str) -> np.ndarray:
    """A column of weightings, none of which may be blank."""
    found = table.column(frame, name, "number")
    table.refuse_cells(frame, name, ~np.isfinite(found), "Give a number.")
    return found


def read(frame: pd.DataFrame, is_text: dict[str, bool]) -> Snapshots:
    """The snapshots that the cells of snapshots.csv give."""
    if frame.empty:
        raise ValueError("it has a header but no snapshots. Add their rows.")
    levels = {name: name for name in LEVELS if name in frame} or {"snapshot": frame.columns[0]}
    if frame.columns[0] in WEIGHTS and not frame.columns.isin(LEVELS).any():
        raise ValueError("it has no column 'snapshot'. Add it.")
    columns = {}
    for level, name in levels.items():
        texts = list(frame[name])
        table.refuse_cells(frame, name, frame[name].str.match("#|$"), "Give a snapshot.")
        labels = pd.Index(texts, dtype=object) if is_text.get(name) else _labels(texts)
        dated = frame[name].str.match(r"\d{4}-\d\d-\d\d")
        if labels.dtype == object and not is_text.get(name) and dated.any():
            unread = pd.to_datetime(texts, format="ISO8601", errors="coerce").isna()
            table.refuse_cells(frame, name, unread, "Give a date like the others.")
        columns[level] = labels
    twice = pd.DataFrame(columns).duplicated().to_numpy()
    table.refuse_cells(frame, name, twice, "That snapshot is there twice: keep one.")
    columns |= {name: weights(frame, name) for name in WEIGHTS if name in frame}
    return Snapshots(pd.DataFrame(columns), list(frame.iloc[:, 0]))


def order(snapshots: Snapshots, keys: list[str], file: str) -> np.ndarray:
    """For each snapshot, the row of a series that has it, by the first cell of each row."""
    count = len(snapshots.keys)
    if len(keys) != count:
        rows = f"over {count}" if len(keys) > count else len(keys)
        raise ValueError(f"it has {rows} rows for {count} snapshots. Give it one for each.")
    if keys == snapshots.keys or count == 1:
        return np.arange(count)
    given = _labels(keys)
    steps = [pd.Index(snapshots.frame[name]) for name in LEVELS[1:] if name in snapshots.frame]
    for wanted in (pd.RangeIndex(count), *steps, pd.Index(snapshots.keys)):
        if given.equals(wanted):
            return np.arange(count)
        if given.is_unique and wanted.is_unique and (given.get_indexer(wanted) >= 0).all():
            return given.get_indexer(wanted)
    warnings.warn(
        f"The first column of {file} does not name the snapshots, so its rows are taken in order.",
        stacklevel=2,
    )
    return np.arange(count)
