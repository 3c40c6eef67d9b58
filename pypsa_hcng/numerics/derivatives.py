"""Exact derivatives of the laws by the complex step, so that each law is written once.

A law may use arithmetic, `np.log`, `np.exp`, `np.sqrt` and `np.where` on real parts. In place of
`abs` it uses `magnitude`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

#: A number or a NumPy array, real or complex.
Array: TypeAlias = Any

_STEP = 1e-30


def magnitude(x: Array) -> Array:
    """Absolute value that carries a complex step through."""
    return np.where(np.real(x) < 0, -x, x)


def partial(function: Callable[..., Array], arguments: Sequence[Array], which: int) -> Array:
    """Derivative of an element-wise function with respect to one of its arguments."""
    stepped = list(arguments)
    stepped[which] = stepped[which] + 1j * _STEP
    return np.imag(function(*stepped)) / _STEP


def value_and_slope(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """An element-wise function of one argument and its derivative, from one evaluation."""
    value = function(x + 1j * _STEP)
    return value.real, value.imag / _STEP
