"""Keeping the series of our attributes through `n.add` and `n.merge`.

PyPSA silently drops a custom series if another row has one of that name already.
"""

from functools import wraps

import pandas as pd
from pypsa import Network

from pypsa_hcng.network import tables
from pypsa_hcng.network.attributes import GENERATOR, SCHEMAS

_OURS = {
    (kind.component, attribute.column)
    for kind in (*SCHEMAS.values(), GENERATOR)
    for attribute in kind.attributes.values()
    if attribute.varies
}


def install() -> None:
    """Wrap PyPSA's import of series. Those of other attributes pass untouched."""
    original = Network._import_series_from_df
    if hasattr(original, "__wrapped__"):
        return

    @wraps(original)
    def import_series(
        n: Network, df: pd.DataFrame, cls_name: str, attr: str, overwrite: bool = False
    ) -> None:
        c = n.c[cls_name]
        if (c.name, attr) in _OURS and attr in c.dynamic and attr not in c.defaults.index:
            known = df.columns.isin(c.dynamic[attr].columns)
            tables.write_series(n, c.name, attr, df if overwrite else df.loc[:, ~known])
        else:
            original(n, df, cls_name, attr, overwrite)

    Network._import_series_from_df = import_series
