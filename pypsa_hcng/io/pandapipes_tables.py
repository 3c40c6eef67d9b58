"""A pandapipes network's tables, with checked columns and a name for every row."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_hcng.components.checks import some
from pypsa_hcng.io.draft import Draft
from pypsa_hcng.io.units import ambient_pressure

FLOWS = ("sink", "source", "mass_storage")
_BRANCHES = ("pipe", "valve", "compressor", "press_control", "flow_control", "heat_exchanger")
READ = ("junction", "junction_geodata", "ext_grid", *FLOWS, *_BRANCHES)


class Table:
    """One of the file's tables, with checked columns."""

    def __init__(self, kind: str, frame: pd.DataFrame) -> None:
        self.kind, self.frame = kind, frame
        given = self.words("name")
        self.named = bool((given != "").all()) and len(set(given)) == len(given)
        prefix = "" if kind == "junction" else f"{kind} "
        self.numbered = np.array([f"{prefix}{i}" for i in frame.index], dtype=object)
        self.names = given if self.named else self.numbered
        self.buses = pd.Series(dtype=object)
        if frame.index.has_duplicates:
            raise ValueError(f"the table {kind} repeats an index. Reindex it in pandapipes.")

    def words(self, column: str) -> np.ndarray:
        values = self.frame.get(column, [None] * len(self.frame))
        return np.array(["" if v is None or v != v else str(v) for v in values], dtype=object)

    def number(self, column: str, default: float | None = None) -> np.ndarray:
        raw = self.frame.get(column, pd.Series(None, self.frame.index, dtype=object))
        values = pd.to_numeric(raw, errors="coerce").to_numpy(float)
        wrong = ~np.isfinite(values) & (raw.notna().to_numpy() | (default is None))
        if wrong.any():
            raise ValueError(
                f"{self.kind} {some(self.names[wrong])}: {column} is {raw[wrong].iloc[0]!r}. "
                "Give a number."
            )
        return values if default is None else np.where(np.isnan(values), default, values)

    def flag(self, column: str = "in_service") -> np.ndarray:
        return self.number(column, 1.0) != 0

    def diameter(self) -> np.ndarray:
        if "inner_diameter_mm" in self.frame:
            return self.number("inner_diameter_mm") / 1000
        return self.number("diameter_m")

    def bus(self, column: str, where: Any = True) -> np.ndarray:
        indices = self.number(column)
        buses = self.buses.reindex(indices).to_numpy(object, copy=True)
        if (wrong := pd.isna(buses) & where).any():
            raise ValueError(
                f"{self.kind} {some(self.names[wrong])}: {column} is {indices[wrong][0]:g}, which "
                "is not in the junction table. Mend it in pandapipes."
            )
        return buses

    def ends(self) -> dict[str, np.ndarray]:
        return {"bus0": self.bus("from_junction"), "bus1": self.bus("to_junction")}


class Net(dict[str, Table]):
    """All tables, with names that are unique within each PyPSA component."""

    def __init__(self, draft: Draft, frames: dict[str, pd.DataFrame]) -> None:
        kinds = dict.fromkeys([*READ, *frames])
        super().__init__({kind: Table(kind, frames.get(kind, pd.DataFrame())) for kind in kinds})
        for group in (_BRANCHES, ("ext_grid", "source"), ("sink", "mass_storage")):
            names = [name for kind in group for name in self[kind].names]
            if len(set(names)) < len(names):
                for kind in group:
                    self[kind].names, self[kind].named = self[kind].numbered, False
        draft.assume(
            "Names repeat or are missing, so rows are called by their index in the tables",
            [kind for kind in READ if not self[kind].named and self[kind].words("name").any()],
        )
        junctions = self["junction"]
        for table in self.values():
            table.buses = pd.Series(junctions.names, junctions.frame.index, dtype=object)
        self.heights = pd.Series(junctions.number("height_m", 0.0), junctions.names)
        grids = self["ext_grid"]
        at_live = pd.Series(junctions.flag(), junctions.names)[grids.bus("junction")].to_numpy()
        #: Which external grids hold a pressure.
        self.holding = grids.flag() & (grids.words("type") != "t") & at_live

    def absolute(self, gauge: np.ndarray, buses: np.ndarray) -> np.ndarray:
        return gauge + ambient_pressure(self.heights[buses].to_numpy())
