"""Arguments that are one value or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pypsa_hcng.network.errors import suggestion


def listed(value: Any) -> list[str]:
    """One name or several, as a list."""
    return [str(each) for each in (value if pd.api.types.is_list_like(value) else [value])]


def spread(
    option: str, value: Any, names: pd.Index, what: str, faults: list[str], dtype: type = float
) -> pd.Series:
    """One value or values by name, as a Series over `names` with NaN where there is none."""
    try:
        if not isinstance(value, Mapping | pd.Series):
            return pd.Series(np.nan if value is None else dtype(value), names)
        given = pd.Series(value).rename(str).astype(dtype)
    except (TypeError, ValueError):
        faults.append(f"{option} is {value!r}: give one value, or a dict by {what}.")
        return pd.Series(np.nan, names)
    faults += [
        f"{option} names {name!r}, which is no {what}: {suggestion(name, names)}"
        for name in given.index.difference(names)
    ]
    return given.reindex(names)
