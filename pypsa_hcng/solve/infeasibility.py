"""Why a case has no solution: let some limits give way at a price, and report those that do.

The nodal balances give way first, without the hydraulics, which finds a lack of supply or of
hydrogen for a fixed blend. Then the pressure limits give way, and then the demand. An imbalance
within the tolerance of the check is no failure.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_hcng.kinds import companions
from pypsa_hcng.kinds.pipeline import content_at
from pypsa_hcng.model.gas_model import GasModel
from pypsa_hcng.network import labels, tables
from pypsa_hcng.network.attributes import HYDRAULIC
from pypsa_hcng.network.errors import format_names
from pypsa_hcng.numerics.presolve import presolve
from pypsa_hcng.numerics.programme import Outcome, Problem, linear_rows
from pypsa_hcng.physics import tolerances

Solve = Callable[[Problem], Outcome]
_MOST_LINES = 5


class Finding(NamedTuple):
    """Sentences that name the causes; or, if nothing had to give way, a problem to solve anew."""

    causes: list[str]
    #: Whether the causes hold without the nonlinear laws, so that no dispatch can exist.
    proven: bool = False
    retry: Problem | None = None
    #: Whether the start of `retry` meets the nonlinear laws.
    is_dispatch: bool = False


@dataclass
class _Eased:
    """The least by which some rows must give way: `up` adds to a row, and `down` takes from it."""

    outcome: Outcome
    up: np.ndarray
    down: np.ndarray


class _Case:
    """The problem with its pressure limits as rows, and what each row means to a user."""

    def __init__(self, model: GasModel, problem: Problem, solve: Solve) -> None:
        self.model, self.view, self.solve, self.original = model, model.view, solve, problem
        steps, pressure = model.view.steps, model.pressure.ravel()
        self.count = count = len(problem.row_low)
        low, high = problem.low.copy(), problem.high.copy()
        low[pressure], high[pressure] = 0.2 * low[pressure], 1.5 * high[pressure]
        limits = linear_rows(
            len(low), [(1.0, pressure)], problem.low[pressure], problem.high[pressure]
        )
        self.problem = replace(problem.with_rows(limits), low=low, high=high)
        self.pressure_rows = count + np.arange(len(pressure)).reshape(model.pressure.shape)
        self.buses = tables.row_names(self.view.n.c.buses.static).unique()
        #: (step, bus): the row of each nodal balance, or -1.
        self.balance_rows = problem.rows_labelled(labels.balances(model.m, steps, self.buses))
        demand = np.abs(problem.row_low[self.balance_rows[self.balance_rows >= 0]])
        self.demand = float(demand.max(initial=0)) or 1.0

    @cached_property
    def most_imbalance(self) -> np.ndarray:
        """(2, row): all that a bus's consumers can take, and all that its suppliers must give."""
        problem, view, m = self.original, self.view, self.model.m
        bounds, rows = presolve(problem), self.balance_rows[self.balance_rows >= 0]
        stores = companions.of(view.buses, companions.LINEPACK)[0]
        moving = [labels.of(m, part, "p") for part in (view.kind(*HYDRAULIC), stores)]
        moving += [labels.of(m, view.rows(component), "s") for component in ("Line", "Transformer")]
        if self.model.tracking:
            moving.append(self.model.tracking.contents.faces)
        entries = problem.matrix[rows].tocoo()
        own = ~np.isin(entries.col, np.concatenate([x.ravel() for x in moving]))
        own &= entries.data != 0
        ends = entries.data[own] * np.array([bounds.low, bounds.high])[:, entries.col[own]]
        most = np.full((2, len(self.problem.row_low)), np.inf)
        for side, sign in enumerate((-1, 1)):
            parts = np.bincount(entries.row[own], (sign * ends.min(axis=0)).clip(0), len(rows))
            most[side, rows] = np.maximum(-sign * problem.row_low[rows], 0) + parts
        return most

    def noise(self, eased: _Eased) -> np.ndarray:
        """By bus, the imbalance that is no failure. At a gas bus, the check allows that much."""
        loads, flows = (
            self.view.rows("Load"),
            np.abs(eased.outcome.x[self.model.flow[self.model.flow >= 0]]),
        )
        demand = (-loads["sign"] * loads["p_set"] * loads.active)[:, loads.bus("bus") >= 0]
        peak = max(np.maximum(demand, 0).sum(axis=1).max(), flows.max(initial=0))
        on_gas = self.buses.isin(self.view.buses.names)
        return np.where(on_gas, 0.8 * tolerances.balance(peak), 1e-6 * self.demand)

    def retry(self, eased: _Eased, is_dispatch: bool) -> Finding:
        """The problem from a point, with its gas balances moved by the little that it misses."""
        problem, shift = self.original, np.zeros(self.count)
        rows = self.balance_rows[:, self.buses.isin(self.view.buses.names)]
        shift[rows[rows >= 0]] = (eased.down - eased.up)[rows[rows >= 0]]
        shift[np.abs(shift) < 1e-8 * self.demand] = 0.0
        start = eased.outcome.x if is_dispatch else problem.start
        moved = replace(
            problem, start=start, row_low=problem.row_low + shift, row_high=problem.row_high + shift
        )
        return Finding([], retry=moved, is_dispatch=is_dispatch)

    def prices(self, balance: float, pressure: float = np.inf, other: float = np.inf) -> np.ndarray:
        """A price for each row, per typical demand or typical drop."""
        price = np.full(len(self.problem.row_low), other / self.demand)
        hours = np.broadcast_to(self.view.steps.hours, self.balance_rows.shape)
        # A shortage is named where it hurts: at a load rather than upstream of it.
        rows = self.balance_rows[self.balance_rows >= 0]
        loaded = self.original.row_low[rows] != 0
        weight = hours[self.balance_rows >= 0] / hours.mean() * np.where(loaded, 1, 1.05)
        # Power that is short for want of fuel is a shortage of fuel, though of more MW.
        zones = self.view.kind("MixingZone")
        fuel = [
            *self.view.buses.names,
            *(b for end in ("bus0", "bus1", "bus2") for b in zones.text(end)),
        ]
        dearer = np.broadcast_to(np.where(self.buses.isin(fuel), 1, 4), hours.shape)
        price[rows] = balance / self.demand * weight * dearer[self.balance_rows >= 0]
        if self.pressure_rows.size:
            price[self.pressure_rows] = pressure / self.model.scales.drop
        return price

    def ease(self, problem: Problem, price_up: np.ndarray, price_down: np.ndarray) -> _Eased | None:
        """Minimise the priced slack. A row with an infinite price holds."""
        rows = [np.flatnonzero(np.isfinite(price)) for price in (price_up, price_down)]
        where, size, height = np.concatenate(rows), len(problem.cost), len(price_up)
        count = len(where)
        # The solver takes every slack for a power, so a typical demand stands for a typical drop.
        unit = np.ones(height)
        if self.pressure_rows.size:
            unit[self.pressure_rows] = self.model.scales.drop / self.demand
        signs = np.r_[np.ones(len(rows[0])), -np.ones(len(rows[1]))]
        slack = sparse.csr_array((signs * unit[where], (where, np.arange(count))), (height, count))
        prices = np.r_[price_up[rows[0]], price_down[rows[1]]] * unit[where]
        # With hydraulics, a free outlet would serve to bring pressures down.
        surplus = self.most_imbalance[1, rows[1]] + (0 if problem.constraints else np.inf)
        most = np.r_[self.most_imbalance[0, rows[0]], surplus]
        free = replace(problem, cost=np.zeros(size), hessian=sparse.csr_array((size, size)))
        outcome = self.solve(free.with_columns(prices, 0.0, most, slack))
        if outcome.condition != "optimal":
            return None
        up, down = (slack @ (outcome.x[size:] * (signs == s)) * s for s in (1, -1))
        return _Eased(replace(outcome, x=outcome.x[:size]), up, down)

    def without_laws(self) -> Problem:
        """A relaxation: no hydraulics, but line pack within what the pressure limits can hold."""
        low, high, content = self.problem.low.copy(), self.problem.high.copy(), self.model.content
        if (content >= 0).any() and self.model.options.blending == "fixed":
            for bound, pressure in zip((low, high), self.view.pressure_bounds, strict=True):
                held = self.view.at_both_ends(content_at(self.view.pipes, pressure))
                # A pipe that is out of service may hold gas at the pressure of another time.
                known = (content >= 0) & (self.view.at_both_ends(self.model.pipe_content >= 0) == 0)
                if self.model.options.storage(self.view) != "steady":
                    bound[content[known]] = held[known]
        return replace(
            self.problem,
            low=low,
            high=high,
            constraints=[],
            disjunctions=[],
            step_scale=self.problem.step_scale + np.inf,
        )

    def _worst(
        self, amounts: np.ndarray, least: np.ndarray | float
    ) -> Iterator[tuple[int, int, str]]:
        """The worst step of each of the worst columns, with words for when it is."""
        amounts = np.where(amounts > least, amounts, 0)
        for column in np.argsort(-amounts.max(axis=0, initial=0), kind="stable")[:_MOST_LINES]:
            if others := np.count_nonzero(amounts[:, column]):
                step = int(amounts[:, column].round(6).argmax())
                more = f" (the worst of {others} snapshots)" if others > 1 else ""
                yield step, int(column), f"at {self.view.steps.label(step)}{more}"

    def pressure_causes(self, eased: _Eased) -> Iterator[str]:
        if not self.pressure_rows.size:
            return
        reached, (low, high) = eased.outcome.x[self.model.pressure], self.view.pressure_bounds
        for amounts, limit, words in (
            (eased.up, low, "needs {:.5g} bar but can reach {:.5g}"),
            (eased.down, high, "may have {:.5g} bar but would need {:.5g}"),
        ):
            least = tolerances.pressure(high, high)
            for step, bus, when in self._worst(amounts[self.pressure_rows], least):
                what = words.format(limit[step, bus], reached[step, bus])
                yield f"GasBus {self.view.buses.names[bus]!r} {what} {when}."

    def _blend_note(self, bus: str) -> str:
        zones = self.view.kind("MixingZone")
        fed = (zones.text("bus_h2") == bus) & np.isnan(zones["h2_max"]).all(axis=0)
        if not fed.any():
            return ""
        return (
            f" It is the hydrogen for the fixed blend of {100 * self.view.gas.h2_fraction:g} % in "
            f"MixingZone {format_names(zones.names[fed])}: add hydrogen supply or storage, or "
            "lower h2_fraction."
        )

    def balance_causes(self, eased: _Eased) -> Iterator[str]:
        hours, noise = self.view.steps.hours[:, 0], self.noise(eased)
        for amounts, one, many in (
            (eased.up, "lacks", "lack"),
            (eased.down, "cannot get rid of", "cannot get rid of"),
        ):
            amounts = np.where(self.balance_rows >= 0, amounts[self.balance_rows], 0)
            for step, bus, when in self._worst(amounts, noise):
                yield (
                    f"Bus {self.buses[bus]!r} {one} {amounts[step, bus]:.5g} MW {when}, "
                    f"{amounts[:, bus] @ hours:.5g} MWh in all.{self._blend_note(self.buses[bus])}"
                )
            if (count := (amounts > noise).any(axis=0).sum()) > 1:
                total = (amounts * (amounts > noise)).sum(axis=1)
                yield (
                    f"Together, {count} buses {many} {total.max():.6g} MW at "
                    f"{self.view.steps.label(total.round(6).argmax())}, and {total @ hours:.6g} "
                    "MWh in all."
                )

    def _name(self, row: int) -> str:
        name, where = self.model.m.constraints.get_label_position(
            int(self.original.row_labels[row])
        )
        return f"{name} of {where['name']!r}" if "name" in where else name

    def other_causes(self, eased: _Eased) -> Iterator[str]:
        amounts = (eased.up + eased.down)[: self.count]
        amounts[self.balance_rows[self.balance_rows >= 0]] = 0
        for row in np.argsort(-amounts)[:_MOST_LINES]:
            if amounts[row] > 1e-6 * self.demand:
                yield f"The constraint {self._name(row)} is missed by {amounts[row]:.5g}."

    def bottlenecks(self, eased: _Eased) -> Iterator[str]:
        """The capacities and global limits whose shadow price shows that they cause a shortage."""
        pressing = np.abs(eased.outcome.duals[: self.count]) * self.demand > 0.02
        found = []
        for name, constraint in self.model.m.constraints.items():
            component, _, rest = name.partition("-")
            if component == "GlobalConstraint" or "upper" in rest or "ramp" in rest:
                rows = self.original.rows_labelled(constraint.labels.values)
                hit = constraint.labels.copy(data=(rows >= 0) & pressing[rows])
                if "name" not in hit.dims:
                    found += [f"{component} {rest!r}"] * bool(hit.any())
                    continue
                hit = hit.any([dim for dim in hit.dims if dim != "name"])
                limit = "ramp of " * ("ramp" in rest)
                names = hit.indexes["name"][hit.values]
                names = names[~names.str.endswith(companions.LINEPACK.suffix)]
                found += [f"{limit}{component} {format_names(names, 4)}"] * bool(len(names))
        if found:
            yield f"At their limit: {'; '.join(dict.fromkeys(found))}."

    def binding_pressures(self, eased: _Eased) -> str:
        if not self.pressure_rows.size:
            return "With the limits kept:"
        pressing = (np.abs(eased.outcome.duals[self.pressure_rows]) * self.model.scales.drop).max(0)
        order = np.argsort(-pressing)
        names = self.view.buses.names[order[pressing[order] > max(0.01 * pressing.max(), 1e-6)]]
        return (
            "With the pressure limits kept"
            + " as far as possible" * any(self.pressure_causes(eased))
            + f", which bind at {format_names(names, 4)}" * any(names)
            + ":"
        )

    def steepest_pipe(self, eased: _Eased) -> Iterator[str]:
        """The pipe with the largest drop when the pressure limits press hardest."""
        pipes, x = self.view.pipes, eased.outcome.x
        if (
            not len(pipes)
            or not (pressing := np.abs(eased.outcome.duals[self.pressure_rows])).any()
        ):
            return
        step = int(pressing.max(axis=1).argmax())
        p0, p1 = (x[self.model.pressure[step, pipes.bus(end)]] for end in ("bus0", "bus1"))
        pipe = int((np.abs(p0 - p1) * pipes.in_service[step]).argmax())
        high, low = sorted((p0[pipe], p1[pipe]), reverse=True)
        if high - low > self.model.scales.drop[step].min() and pressing.max() > 1e-4:
            yield (
                f"The largest drop is in Pipeline {pipes.names[pipe]!r}: {high:.5g} to {low:.5g} "
                f"bar for {abs(x[self.model.flow[step, pipe]]):.5g} MW at "
                f"{self.view.steps.label(step)}."
            )


def explain(model: GasModel, problem: Problem, solve: Solve) -> Finding:
    """Look for a shortage without hydraulics, then for pressure limits and shortages with them."""
    case = _Case(model, problem, solve)
    linear, only_balances = case.without_laws(), case.prices(1)
    eased = case.ease(linear, only_balances, only_balances)
    if eased is None:
        anything = case.prices(1, 1e-3, 10)
        eased = case.ease(linear, anything, 10 * anything)
        if eased is None:
            return Finding([])
        causes = [*case.pressure_causes(eased), *case.other_causes(eased)]
        return Finding(causes, proven=bool(causes))
    if causes := list(case.balance_causes(eased)):
        return Finding([*causes, *case.bottlenecks(eased)], proven=True)
    if not (problem.constraints or problem.disjunctions):
        return case.retry(eased, True)
    if (eased.up + eased.down).max() > 1e-8 * case.demand:
        # The balances are out by less than the check allows. Perhaps nothing else is wrong.
        shifted = case.retry(eased, False).retry
        if shifted is not None and (found := solve(shifted)).condition == "optimal":
            return Finding([], retry=replace(shifted, start=found.x), is_dispatch=True)

    # First let pressures sag, with all demand served if at all possible. Then keep the limits.
    eased = case.ease(case.problem, case.prices(300, 1), case.prices(300, 30))
    if eased is not None:
        causes = list(case.pressure_causes(eased))
        if list(case.balance_causes(eased)):
            causes = []
        elif not causes:
            return case.retry(eased, True)
        else:
            causes += case.steepest_pipe(eased)
    keeping = case.prices(1, 300)
    if (eased := case.ease(case.problem, keeping, keeping)) is not None:
        shortages = [*case.balance_causes(eased)]
        if shortages:
            shortages = [case.binding_pressures(eased), *shortages, *case.bottlenecks(eased)]
        if causes:
            causes += shortages
        elif causes := [*case.pressure_causes(eased), *shortages]:
            causes += case.steepest_pipe(eased)
        else:
            return case.retry(eased, True)
    return Finding(causes)


def verdict(causes: list[str], proven: bool) -> str:
    """The message of an infeasible case. Its first sentence says how sure that is."""
    first = "No dispatch exists." if proven else "No dispatch was found, but one may exist."
    return "\n".join([first, *causes])


def unfinished(model: GasModel, outcome: Outcome) -> str:
    """What to say when the rounds stopped without a known cause."""
    if outcome.condition == "unbounded":
        return "The cost falls without limit: look for a negative cost without a capacity."
    words = "The rounds stopped before they reached an optimum"
    ends = np.cumsum([0, *(law.size for law in model.constraints)])[1:]
    if (violation := outcome.violation[: ends.max(initial=0)]).max(initial=0) > 1:
        row = int(violation.argmax())
        law = model.constraints[which := int(np.searchsorted(ends, row, side="right"))]
        row -= ends[which] - law.size
        words += (
            f", with the {law.name} of {law.names[row]!r} furthest from being met, at "
            f"{model.view.steps.label(law.step[row])}"
        )
    return f"{words}. Allow more with max_rounds or time_limit, or try another solver_name."
