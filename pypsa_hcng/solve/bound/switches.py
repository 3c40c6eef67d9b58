"""The rows that hold for a compressor, regulator or valve whichever mode it is in."""

import numpy as np

from pypsa_hcng.model.controls import Switch
from pypsa_hcng.solve.bound.box import Box
from pypsa_hcng.solve.bound.rows import Rows, rows_of

_SLIGHT = 1e-7


def switch_rows(switch: Switch, box: Box) -> Rows:
    """Each limit of each mode, eased until every mode that the box allows meets it."""
    low, high = box[switch.variables]

    def greatest(limits: np.ndarray) -> np.ndarray:
        slopes = limits[..., :4]
        end = np.where(slopes > 0, high[:, None, None], low[:, None, None])
        return (slopes * np.where(slopes == 0, 0.0, end)).sum(axis=3) + limits[..., 4]

    limits = switch.limits
    possible = switch.allowed & (greatest(-limits) >= -_SLIGHT).all(axis=2)
    ease = np.zeros(limits.shape[:3])
    for mode in range(limits.shape[1]):
        # In this mode its own limit is at most zero, so that another is at most their difference.
        most = np.minimum(greatest(limits), greatest(limits - limits[:, [mode]]))
        ease = np.where(possible[:, mode, None, None], np.maximum(ease, most), ease)
    terms = [(limits[..., i], switch.variables[:, None, None, i]) for i in range(4)]
    useful = possible[..., None] & (ease < greatest(limits))
    return rows_of(len(box), terms, -np.inf, ease - limits[..., 4], useful)
