"""The built-in cases. They are reconstructions: the data of Qiu et al. cannot be had."""

import warnings
from numbers import Integral
from pathlib import Path

from pypsa import Network

from pypsa_hcng.io import case_tables
from pypsa_hcng.network.errors import suggestion

__all__ = ["load", "names"]

_NAMES = ("six-bus", "rts24-belgian20", "low-pressure-37")


def _folder() -> Path:
    """A checkout keeps the tables beside the package, and a wheel inside it."""
    package = Path(__file__).parent
    checkout = package.parent / "networks"
    in_checkout = (package.parent / "pyproject.toml").is_file() and (checkout / _NAMES[0]).is_dir()
    return checkout if in_checkout else package / "networks"


def names() -> list[str]:
    """The names of the built-in cases."""
    return list(_NAMES)


def load(name: str, h2_fraction: float = 0.0, *, days: int = 1, gas_only: bool = False) -> Network:
    """Build a built-in case, ready for `n.hcng.optimize()`.

    Parameters
    ----------
    name
        "six-bus", "rts24-belgian20" or "low-pressure-37".
    h2_fraction
        Hydrogen in the blend, by volume. The cases are sized for 0 to 0.2. At 0 the hydrogen
        station is inactive. `n.hcng.set_gas` can change the share later, to the same effect.
    days
        How many times the day of 24 hourly snapshots is repeated.
    gas_only
        Leave out the power grid, the turbines and the station, and buy the blend at the source
        nodes without a CO₂ price: the problem (18) and (19) of Qiu et al.

    Returns
    -------
    pypsa.Network
        A new, unsolved network.
    """
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f"There is no built-in case {name!r}: {suggestion(name, _NAMES)}")
    if isinstance(days, bool) or not isinstance(days, Integral) or days < 1:
        raise ValueError(f"days is {days!r}: give a positive whole number.")
    tables = case_tables.read(_folder() / name)
    if gas_only:
        tables = case_tables.gas_side(tables)
    with warnings.catch_warnings():
        # PyPSA announces this on any `n.add`; a case works with either type of text column.
        warnings.filterwarnings("ignore", "pandas infers the `str` dtype", FutureWarning)
        return case_tables.build(name, tables, h2_fraction, int(days))
