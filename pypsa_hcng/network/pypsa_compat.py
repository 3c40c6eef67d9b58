"""Every patch of PyPSA, and every use of what PyPSA or linopy keep private.

Each function says why no public way does. tests/network/test_pypsa_compat.py fails if what it
relies on changes. The patches leave a network without gas as PyPSA would.
"""

import inspect
import logging
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from linopy import Model
from linopy.constants import TERM_DIM
from pypsa import Network
from pypsa.clustering.spatial import SpatialClusteringMixin
from pypsa.optimization.optimize import OptimizationAccessor
from pypsa.optimization.piecewise import define_piecewise
from pypsa.plot.maps.interactive import PydeckPlotter
from pypsa.statistics import StatisticsAccessor

from pypsa_hcng.network import settings, tables
from pypsa_hcng.network.attributes import EVERY_SCHEMA

logger = logging.getLogger("pypsa_hcng")
_OUR_SERIES = {
    (schema.component, attribute.column)
    for schema in EVERY_SCHEMA
    for attribute in schema.attributes.values()
    if attribute.varies
}
#: By `id` of a network without gas: (component, column, frame) of the series that PyPSA dropped.
_dropped: dict[int, list[tuple[str, str, pd.DataFrame]]] = {}


def add_accessor(accessor: type) -> None:
    """Add `n.hcng`. PyPSA has no registry of accessors."""
    Network.hcng = property(accessor, doc=accessor.__doc__)


def patch_series_import() -> None:
    """Keep the series of our attributes through `n.add` and `n.merge`.

    PyPSA silently drops a custom series if another row has one of that name already. In a network
    without gas it still does, and `restore_series` makes up for that later.
    """
    original = inspect.unwrap(Network._import_series_from_df)

    @wraps(original)
    def import_series(
        n: Network, df: pd.DataFrame, cls_name: str, attr: str, overwrite: bool = False
    ) -> None:
        c = n.c[cls_name]
        if (c.name, attr) in _OUR_SERIES and attr in c.dynamic and attr not in c.defaults.index:
            old = c.dynamic[attr]
            if settings.COLUMN in n.meta or tables.has_gas(n):
                new = df if overwrite else df.loc[:, ~df.columns.isin(old.columns)]
                return tables.write_series(n, c.name, attr, new)
            logger.warning(
                "PyPSA drops this %s series, as another %s has one. It is put back when you use "
                "n.hcng, so call n.hcng.set_gas() before you copy, merge or save the network.",
                attr,
                c.name,
            )
            if id(n) not in _dropped:
                weakref.finalize(n, _dropped.pop, id(n), None)
            _dropped.setdefault(id(n), []).append((c.name, attr, (old if overwrite else df).copy()))
        return original(n, df, cls_name, attr, overwrite)

    Network._import_series_from_df = import_series


def restore_series(n: Network) -> None:
    """Put back the series that PyPSA dropped, for the rows that have had no other value since."""
    lost = _dropped.get(id(n), [])
    while lost:
        component, column, frame = lost.pop()
        c = n.c[component]
        if n.has_scenarios and frame.columns.nlevels == 1:
            frame = pd.concat(dict.fromkeys(n.scenarios, frame), axis=1, names=c.static.index.names)
        unset = c.static.index[np.isnan(tables.numbers(c.static, column))]
        unset = unset.difference(tables.series_of(n, component, column, unset).columns)
        if len((frame := frame.loc[:, frame.columns.isin(unset)]).columns):
            tables.write_series(n, component, column, frame.reindex(n.snapshots))


def patch_clustering(cluster: Callable[[Network, dict[str, Any], Callable], Any]) -> None:
    """Send the clustering of a network with gas through `cluster(n, arguments, proceed)`.

    PyPSA's spatial clustering has no hook, so its one entry point is wrapped. `cluster` may edit
    the arguments before it calls `proceed()`.
    """
    original = inspect.unwrap(SpatialClusteringMixin.get_clustering_from_busmap)

    @wraps(original)
    def get_clustering_from_busmap(clustering: Any, *args: Any, **kwargs: Any) -> Any:
        if not tables.has_gas(clustering._n):
            return original(clustering, *args, **kwargs)
        call = inspect.signature(original).bind(clustering, *args, **kwargs)
        call.apply_defaults()
        return cluster(clustering._n, call.arguments, lambda: original(*call.args, **call.kwargs))

    SpatialClusteringMixin.get_clustering_from_busmap = get_clustering_from_busmap


def _around(owner: type, name: str, context: Callable[[Network], AbstractContextManager]) -> None:
    """Run a method of one of PyPSA's accessors inside `context(n)` if the network has gas."""
    original = inspect.unwrap(getattr(owner, name))

    @wraps(original)
    def method(accessor: Any, *args: Any, **kwargs: Any) -> Any:
        n = accessor._n
        with context(n) if isinstance(n, Network) and tables.has_gas(n) else nullcontext():
            return original(accessor, *args, **kwargs)

    setattr(owner, name, method)


def patch_solves(solving: Callable, assigning: Callable) -> None:
    """Run PyPSA's `solve_model` and `assign_solution` inside these contexts, as it has no hooks.

    Every one of its solves ends in `assign_solution`.
    """
    _around(OptimizationAccessor, "solve_model", solving)
    _around(OptimizationAccessor, "assign_solution", assigning)


def assign_solution(n: Network) -> None:
    """PyPSA's own `assign_solution`, for a solve of ours."""
    inspect.unwrap(OptimizationAccessor.assign_solution)(n.optimize)


def patch_statistics(counting: Callable) -> None:
    """Run all statistics inside a context. PyPSA has no capacity that means "no limit"."""
    _around(StatisticsAccessor, "_aggregate_components", counting)


def patch_maps() -> None:
    """Leave Processes out of `n.explore` for a network with gas, as PyPSA fails to draw them."""
    original = inspect.unwrap(PydeckPlotter.build_layers)

    @wraps(original)
    def build_layers(plotter: Any, *args: Any, **kwargs: Any) -> Any:
        if not args and kwargs.get("branch_components") is None and tables.has_gas(plotter._n):
            kwargs["branch_components"] = plotter._n.branch_components - {"Process"}
        return original(plotter, *args, **kwargs)

    PydeckPlotter.build_layers = build_layers


def set_objective(n: Network, value: float | None) -> None:
    """Set `n.objective`, which is read-only. None marks the network as unsolved."""
    n._objective = value


def model_of(n: Network) -> Model | None:
    """The network's linopy model. `n.model` logs a warning if there is none."""
    return n._model


def set_model(n: Network, model: Model | None) -> None:
    """Set `n.model`, which is read-only."""
    n._model = model


class _Attachment:
    """Holds an object that copies and pickles of its owner leave behind."""

    def __init__(self, content: Any = None) -> None:
        self.content = content

    def __reduce__(self) -> tuple:
        return _Attachment, ()


def attach(m: Model, content: Any) -> None:
    """Keep an object for as long as a model lives. linopy's models take no further attribute."""
    m.parameters.attrs["hcng"] = _Attachment(content)


def attached(m: Model | None) -> Any:
    """What `attach` has given to a model, or None."""
    return None if m is None else m.parameters.attrs.get("hcng", _Attachment()).content


def copy_without_model(n: Network) -> Network:
    """A copy of the network. `n.copy` refuses one whose model still holds its solver."""
    model, n._model = n._model, None
    try:
        return n.copy()
    finally:
        n._model = model


def modelled_snapshots(n: Network) -> tuple[pd.Index, pd.Index]:
    """The snapshots of the model being built: as the network has them, and as a hook gets them.

    They differ with investment periods, and PyPSA tells a hook only the second.
    """
    window = n._optimize_window
    return window.network_index, window.model_index


def models_periods(n: Network) -> bool:
    """Whether the model being built has investment periods, which PyPSA does not tell a hook."""
    return bool(n._multi_invest)


@contextmanager
def borrowed(n: Network) -> Iterator[None]:
    """Let PyPSA build a model on the network, and then put back the tables and the old model.

    Building sets several private attributes, so all of them are restored.
    """
    state = dict(vars(n))
    try:
        with tables.transaction(n, keep=False):
            yield
    finally:
        vars(n).clear()
        vars(n).update(state)


def create_model(n: Network, snapshots: pd.Index, **arguments: Any) -> bool:
    """Build PyPSA's model, and say whether it has an objective.

    Without any cost PyPSA raises an error at its last step, but feasibility is a fair question.
    """
    try:
        n.optimize.create_model(snapshots, **arguments)
    except ValueError as error:
        if "Objective function could not be created" not in str(error):
            raise
        return False
    return True


def mend_empty_tables(n: Network) -> None:
    """Give empty tables of branches text ports. As slicing leaves them, PyPSA cannot solve."""
    for c in (n.c.lines, n.c.transformers, n.c.shunt_impedances):
        ports = [port for port in tables.ports(c.static) if c.static[port].dtype != object]
        if c.static.empty and ports:
            c.static = c.static.astype(dict.fromkeys(ports, object))


@contextmanager
def keeping_other_snapshots(n: Network) -> Iterator[None]:
    """Stop PyPSA from writing a pressure of 0 to the snapshots that it did not solve.

    With periods, PyPSA also fails to add to a result whose index has a name beside its levels'.
    """
    kept = n.c.buses.dynamic.pop("pressure", None)
    for frames in (c.dynamic for c in n.components if n.has_periods):
        for name, frame in frames.items():
            if len(frame.columns) and frame.index.name is not None:
                frames[name] = frame.set_axis(frame.index[:].copy())
                frames[name].index.name = None
    yield
    n.c.buses.dynamic.pop("pressure", None)
    if kept is not None:
        n.c.buses.dynamic["pressure"] = kept


@contextmanager
def dispatch_before(n: Network, position: int, dispatch: dict[str, pd.Series]) -> Iterator[None]:
    """While a model is built, let ramps start from this dispatch, by component and row.

    PyPSA takes `p0` in the snapshot at `position` for the dispatch, whatever the variable means.
    """
    saved = {component: n.c[component].dynamic["p0"] for component in dispatch}
    try:
        for component, values in dispatch.items():
            frame = saved[component].reindex(columns=saved[component].columns.union(values.index))
            frame.iloc[position, frame.columns.get_indexer(values.index)] = values.to_numpy()
            n.c[component].dynamic["p0"] = frame
        yield
    finally:
        for component, frame in saved.items():
            n.c[component].dynamic["p0"] = frame


def mend_fixed_dispatch(n: Network) -> None:
    """`fix_optimal_dispatch` puts `p0` into the `p_set` of Processes, which PyPSA takes for `p`."""
    series = n.c.processes.dynamic
    if len(series["p_set"].columns) and len(series["p"].columns):
        series["p_set"] = series["p" if series["p_set"].equals(series["p0"]) else "p_set"].copy()


def define_fuel_curves(n: Network) -> None:
    """Add the fuel of Generators with a piecewise efficiency, as PyPSA does for a CO₂ limit."""
    m, c, name = n.model, n.c.generators, "Generator-p_primary_piecewise"
    if name not in m.variables:
        define_piecewise(
            m,
            c,
            x_var=m["Generator-p"],
            pw_attr="efficiency",
            aux_var_name=name,
            active_names=c.active_assets,
            sign="=",
            cumulative_attr=False,
            extra_options=[],
            invert_attr=True,
            status=m["Generator-status"] if "Generator-status" in m.variables else None,
        )


def post_process(n: Network) -> None:
    """PyPSA's post-processing, without its search for sub-networks if no line needs an angle.

    That search would make one of every gas bus, and take longer than the rest of the solve.
    """
    parts = n.c.sub_networks
    kept = parts.static
    if not kept.empty or any(len(n.c[name].static) for name in n.passive_branch_components):
        n.optimize.post_processing()
        return
    parts.static = pd.DataFrame({"carrier": [""]})
    try:
        n.optimize.post_processing()
    finally:
        parts.static = kept


def editable(m: Model, name: str) -> xr.Dataset:
    """The arrays behind one of PyPSA's constraints, as copies that belong to it alone.

    linopy has no way to edit single rows, and its arrays may be shared between constraints.
    """
    constraint = m.constraints[name].mutable()
    m.constraints.data[name] = constraint
    for part in ("coeffs", "vars", "rhs"):
        variable = constraint.data.variables[part]
        variable.data = np.array(variable.values, order="C")
    return constraint.data


def set_previous_level(balance: xr.Dataset, rows: np.ndarray, level: np.ndarray) -> None:
    """Let some flat rows of an editable "Store-energy_balance" start from other variables.

    PyPSA knows only a cyclic or a constant start. Its rows read -e - hours · p + e_before = 0.
    """
    where: Any = np.unravel_index(rows, balance["rhs"].shape)
    for part, value in (("vars", level), ("coeffs", 1.0)):
        balance[part].transpose(*balance["rhs"].dims, TERM_DIM).values[(*where, 2)] = value
    balance["rhs"].values[where] = 0.0


def rename_variable(m: Model, old: str, new: str) -> None:
    """Rename a variable, for which linopy has no method. The order of its labels must stay."""
    variables = m.variables.data
    for name in list(variables):
        variable = variables.pop(name)
        if name == old:
            name = variable.attrs["name"] = new
        variables[name] = variable
