"""The kinds of gas component. A module here states all that is particular to one of them."""

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import TypeVar

from pypsa_hcng.kinds.base import Control, Kind
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.errors import suggestion
from pypsa_hcng.network.view import GasNetworkView, Rows


def _discover() -> dict[str, Kind]:
    """The class of each kind in attributes.csv, from the modules of this package."""
    modules = (import_module(f"{__name__}.{each.name}") for each in pkgutil.iter_modules(__path__))
    classes = {
        name: item
        for module in modules
        for name, item in vars(module).items()
        if isinstance(item, type) and issubclass(item, Kind)
    }
    return {name: classes[name](schema) for name, schema in SCHEMAS.items()}


KINDS = _discover()
CONTROLS = {name: kind for name, kind in KINDS.items() if isinstance(kind, Control)}
_Kind = TypeVar("_Kind", bound=Kind)


def present(view: GasNetworkView, kinds: Mapping[str, _Kind]) -> list[tuple[_Kind, Rows]]:
    """Those of some kinds that the network has, each with its rows."""
    return [(kind, view.kind(name)) for name, kind in kinds.items() if len(view.kind(name))]


def kind_named(name: str) -> Kind:
    """Look up a kind, or say which one was meant."""
    if name not in KINDS:
        raise ValueError(f"Unknown gas component kind {name!r}: {suggestion(name, KINDS)}")
    return KINDS[name]
