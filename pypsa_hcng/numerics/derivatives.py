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


def gradient_and_hessian(
    function: Callable[..., Array], arguments: Sequence[Array], steps: Sequence[Array]
) -> tuple[np.ndarray, np.ndarray]:
    """(argument, element) and (argument, argument, element) derivatives, from one evaluation.

    The second ones are forward differences of the first, over these `steps`.
    """
    count, (first, second) = len(arguments), np.triu_indices(len(arguments))
    points = np.repeat(np.array(arguments, complex)[:, None], count + len(first), axis=1)
    pairs, step = count + np.arange(len(first)), np.array(steps)[second]
    points[np.r_[:count, first], np.arange(points.shape[1])] += 1j * _STEP
    points[second, pairs] += step
    slopes = np.imag(function(*points)) / _STEP
    hessian = np.empty((count, count, points.shape[2]))
    hessian[first, second] = hessian[second, first] = (slopes[pairs] - slopes[first]) / step
    return slopes[:count], hessian
