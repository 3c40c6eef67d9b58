"""The mixtures of a network's gases: their fluid, their quality and their composition.

A mixture is given by each tracked gas's share of the energy, or by its fraction of the volume. The
gas is the first axis, hydrogen comes first on it, and the rest is natural gas.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.polynomial import chebyshev

from pypsa_hcng.numerics.derivatives import Array
from pypsa_hcng.physics.constants import SPECIES, mix
from pypsa_hcng.physics.gas import HYDROGEN, Fluid, Gas
from pypsa_hcng.physics.mixing import H2
from pypsa_hcng.physics.quality import Quality, quality_of

_DEGREE = 8


class Blends:
    """Call it with shares for their `Fluid`.

    α and β of each gas with hydrogen follow GERG-2008 through a Chebyshev series, which is exact at
    the network's own `h2_fraction`. Between the other gases they are quadratic in the fractions,
    as a second virial coefficient is. A compressibility that the user gave holds for every mixture.
    """

    def __init__(self, gas: Gas, flow_model: str = "hcng", further: Sequence[str] = ()) -> None:
        self.gas, self._flow_model, self.names = gas, flow_model, ("hydrogen", *further)
        #: The natural gas, and then each tracked one.
        self.gases = [gas._named(name) for name in ("natural gas", *self.names)]
        self._species = [each._blend for each in self.gases]
        self._lhv = np.array([each.lhv for each in self._species])
        #: By tracked gas: its hydrogen by volume, that by energy, and its fossil share of energy.
        self._hydrogen = np.array([x.composition.get("hydrogen", 0.0) for x in self.gases[1:]])
        self._h2_share = self._hydrogen * HYDROGEN.lhv / self._lhv[1:]
        self._fossil = (1 - self._h2_share) * [each.fossil for each in self.gases[1:]]

    def __len__(self) -> int:
        return len(self.names)

    def _line(self, *parts: tuple[float, Gas]) -> np.ndarray:
        """α and β of a mixture."""
        mixed = {k: sum(x * gas.composition.get(k, 0.0) for x, gas in parts) for k in SPECIES}
        fluid = replace(self.gases[0], natural_gas=mixed).fluid(self._flow_model)
        return np.array([fluid.alpha, fluid.beta])

    @cached_property
    def _series(self) -> np.ndarray:
        """The line of the natural gas, as a series in its fraction of hydrogen."""
        gas, (natural, hydrogen, *_) = self.gas, self.gases
        own, series = gas.fluid(self._flow_model), np.zeros((1, 2))
        if gas.compressibility is None:
            points = chebyshev.chebpts2(_DEGREE + 1)
            lines = [self._line((1 - x, natural), (x, hydrogen)) for x in (1 + points) / 2]
            series = chebyshev.chebfit(points, lines, _DEGREE)
        series[0] += np.array([own.alpha, own.beta]) - chebyshev.chebval(
            2 * gas.h2_fraction - 1, series
        )
        return series

    @cached_property
    def _departures(self) -> tuple[list[np.ndarray], list[tuple[int, int, np.ndarray]]]:
        """What each further gas adds per fraction, as such a series; and each pair per product."""
        (natural, hydrogen, *further), points = self.gases, chebyshev.chebpts1(_DEGREE // 2 + 1)

        def added(gas: Gas, x: float) -> np.ndarray:
            own, usual = (self._line((1 - x, each), (x, hydrogen)) for each in (gas, natural))
            return (own - usual) / (1 - x)

        def excess(one: Gas, other: Gas) -> np.ndarray:
            apart = self._line((1.0, one)) + self._line((1.0, other))
            return 4 * self._line((0.5, one), (0.5, other)) - 2 * apart

        series = [
            chebyshev.chebfit(points, [added(gas, x) for x in (1 + points) / 2], _DEGREE // 2)
            for gas in further
        ]
        pairs = combinations((0, *range(2, len(self.gases))), 2)
        return series, [(i, j, excess(self.gases[i], self.gases[j])) for i, j in pairs]

    def fractions(self, shares: Array) -> list[Array]:
        """Convert each gas's share by energy to its fraction by volume."""
        moles = [share / lhv for share, lhv in zip(shares, self._lhv[1:], strict=True)]
        total = sum(moles) + (1 - sum(shares)) / self._lhv[0]
        return [part / total for part in moles]

    def shares(self, fractions: Array) -> np.ndarray:
        """The inverse of `fractions`."""
        energy = [x * lhv for x, lhv in zip(fractions, self._lhv[1:], strict=True)]
        return np.array(energy) / (sum(energy) + (1 - sum(fractions)) * self._lhv[0])

    def of_hydrogen(self, amount: Array) -> np.ndarray:
        """The shares, or the fractions, of natural gas with this much hydrogen."""
        return np.multiply.outer(np.arange(len(self)) == H2, amount)

    def of_named(self, names: np.ndarray, h2_fraction: Array) -> np.ndarray:
        """The (gas, ..., row) fractions of each row's named gas with this much hydrogen added."""
        rest = np.array([(names == name) * (1 - h2_fraction) for name in self.names])
        return rest + self.of_hydrogen(np.broadcast_to(h2_fraction, rest.shape[1:]))

    def h2_share(self, shares: Array) -> Array:
        """Hydrogen's share of the energy, with what the further gases hold of it."""
        return sum(share * own for share, own in zip(shares, self._h2_share, strict=True))

    def fossil_share(self, shares: Array) -> Array:
        """The share of the energy that is in fossil gas other than hydrogen."""
        return 1 - sum(share * (1 - own) for share, own in zip(shares, self._fossil, strict=True))

    def h2_fraction(self, fractions: Array) -> Array:
        """Hydrogen by volume, with what the further gases hold of it."""
        return sum(x * own for x, own in zip(fractions, self._hydrogen, strict=True))

    def parts(self, fractions: Array) -> list[tuple[Array, Gas]]:
        """Each gas of a mixture with its fraction."""
        return list(zip((1 - sum(fractions), *fractions), self.gases, strict=True))

    def quality(self, fractions: Array) -> Quality:
        """The properties that limits apply to."""
        return quality_of(self.parts(fractions), self.h2_fraction(fractions))

    def __call__(self, shares: Array) -> Fluid:
        fractions = self.fractions(shares)
        every, hydrogen = (1 - sum(fractions), *fractions), 2 * fractions[H2] - 1
        line: Array = chebyshev.chebval(hydrogen, self._series)
        if len(self) > 1 and self.gas.compressibility is None:
            series, pairs = self._departures
            line = line + sum(
                x * chebyshev.chebval(hydrogen, own)
                for x, own in zip(fractions[1:], series, strict=True)
            )
            line = line + sum(np.multiply.outer(own, every[i] * every[j]) for i, j, own in pairs)
        return self.gas._fluid(mix(list(zip(every, self._species, strict=True))), *line)

    def upstream(self, shares0: Array, shares1: Array, flow: Array) -> Fluid:
        """The gas that passes between two buses: that of the one from which it flows."""
        return self(
            [np.where(np.real(flow) < 0, b, a) for a, b in zip(shares0, shares1, strict=True)]
        )
