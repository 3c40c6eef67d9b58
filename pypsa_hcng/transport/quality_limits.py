"""The gas quality limits of each bus as bounds on hydrogen's share of the energy."""

from collections.abc import Iterator

import numpy as np

from pypsa_hcng.network.view import GasNetworkView
from pypsa_hcng.physics.quality import LIMITS, allowed_fractions

#: For each limit, the (step, gas bus) lowest and highest share; infinite where it is silent.
Bounds = dict[str, tuple[np.ndarray, np.ndarray]]
_SLIGHT = 1e-9


def share_bounds(view: GasNetworkView, least: np.ndarray) -> Bounds:
    """The bounds for buses to which no share below `least` can come."""
    gas, limits = view.gas, {name: view.buses[name] for name in LIMITS}

    def share(fraction: np.ndarray) -> np.ndarray:
        inside = np.clip(fraction, 0, 1)
        return gas.energy_share(inside) + (fraction - inside)

    allowed = allowed_fractions(gas, limits, gas.volume_fraction(least))
    return {name: (share(low), share(high)) for name, (low, high) in allowed.items()}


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
