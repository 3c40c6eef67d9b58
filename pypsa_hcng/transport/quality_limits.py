"""The gas quality limits of each bus as bounds on hydrogen's share of the energy."""

from collections.abc import Iterator

import numpy as np

from pypsa_hcng.kinds.bus import limit_of
from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.physics.quality import LIMITS, allowed_fractions

#: For each limit, the (step, gas bus) lowest and highest share; infinite where it is silent.
Bounds = dict[str, tuple[np.ndarray, np.ndarray]]
_SLIGHT = 1e-9


def share_bounds(view: GasNetworkView, least: np.ndarray, mixed: np.ndarray) -> Bounds:
    """The bounds for buses to which no share below `least` can come.

    At the buses where further gases are `mixed` in, the limits are no such bounds. They only imply
    one: hydrogen has its greatest share of the energy beside the leanest gas.
    """
    gas, limits = view.gas, {name: np.where(mixed, np.nan, view.buses[name]) for name in LIMITS}

    def share(fraction: np.ndarray, of: Gas = gas) -> np.ndarray:
        inside = np.clip(fraction, 0, 1)
        return of.energy_share(inside) + (fraction - inside)

    allowed = allowed_fractions(gas, limits, gas.volume_fraction(least))
    bounds = {name: (share(low), share(high)) for name, (low, high) in allowed.items()}
    leanest = min(view.blends.gases[:1] + view.blends.gases[2:], key=lambda each: each.lhv)
    cap = limit_of(view.buses, "h2_max")
    np.copyto(bounds["h2_max"][1], share(cap, leanest), where=mixed & ~np.isnan(cap))
    return bounds


def breaks_a_limit(view: GasNetworkView, shares: np.ndarray) -> np.ndarray:
    """Mask of the (gas, mixture) shares that some bus would not take as they are."""
    quality, broken = (
        view.blends.quality(view.blends.fractions(shares)),
        np.zeros(shares.shape[1], bool),
    )
    for name, (_, sign) in LIMITS.items():
        strictest = sign * np.fmin.reduce(sign * limit_of(view.buses, name), axis=None)
        broken |= quality.excess(name, strictest) > 0
    return broken


def single_gas_faults(view: GasNetworkView, shares: np.ndarray, where: np.ndarray) -> Iterator[str]:
    """Limits that the one mixture of some buses breaks. `shares` is (gas, gas bus)."""
    quality = view.blends.quality(view.blends.fractions(shares))
    for name, (measure, _) in LIMITS.items():
        wrong = (quality.excess(name, view.buses[name]) > _SLIGHT) & where
        for bus in np.flatnonzero(wrong.any(axis=0)):
            yield (
                f"GasBus {view.buses.names[bus]!r}: the only gas that can reach it has "
                f"{getattr(quality, measure)[bus]:.4g}, which breaks {name} = "
                f"{view.buses[name][wrong[:, bus].argmax(), bus]:g}. Widen the limits, or add a "
                "source of other gas."
            )


def tightest(bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """The range that all limits together allow."""
    lows, highs = zip(*bounds.values(), strict=True)
    return np.max(lows, axis=0), np.min(highs, axis=0)


def limit_faults(
    view: GasNetworkView, bounds: Bounds, least: np.ndarray, most: np.ndarray
) -> Iterator[str]:
    """Limits that contradict each other, or that no mixture of the gases that arrive can meet."""
    low, high = tightest(bounds)
    wrong = np.maximum(low, least) > np.minimum(high, most) + _SLIGHT
    for bus in np.flatnonzero(wrong.any(axis=0)):
        at = wrong[:, bus].argmax(), bus
        floor = max(bounds, key=lambda name, at=at: bounds[name][0][at])  # type: ignore[misc]
        ceiling = min(bounds, key=lambda name, at=at: bounds[name][1][at])  # type: ignore[misc]
        names = [floor] * bool(low[at] > least[bus]) + [ceiling] * bool(high[at] < most[bus])
        limits = " and ".join(f"{x} = {view.buses[x][at]:g}" for x in dict.fromkeys(names))
        when = "" if wrong[:, bus].all() else f" at {view.steps.label(at[0])}"
        lean, rich = view.gas.volume_fraction(np.array([least[bus], most[bus]]))
        span = f"{lean:.4g}" if lean == rich else f"{lean:.4g} to {rich:.4g}"
        yield (
            f"GasBus {view.buses.names[bus]!r}: no gas that can reach it (h2_fraction {span}) "
            f"meets {limits}{when}. Widen the limits, or add a source of other gas."
        )
