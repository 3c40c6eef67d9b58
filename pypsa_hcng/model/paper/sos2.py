"""Section II-B of Qiu et al.: every nonlinear term interpolated between breakpoints."""

import numpy as np

from pypsa_hcng.model import labels
from pypsa_hcng.model.paper import curves
from pypsa_hcng.model.paper.frame import Frame


def define(frame: Frame, segments: int, native: bool) -> None:
    """Add Φ, the friction loss with `segments` each way, and line pack as broken lines."""
    m, (low, high) = frame.m, frame.limits
    points = curves.evenly(low[frame.nodes], high[frame.nodes], segments)
    line = curves.interpolation(m, "pressure", [(1.0, frame.pressure[frame.nodes])], points, native)
    for name, (curve, variable) in frame.curves.items():
        line.tie(f"{name}_line", [(1.0, variable[frame.nodes])], "=", curve(points))

    backward, forward = (curves.evenly(0 * most, most, segments) for most in frame.flow_range)
    points = np.c_[-backward[:, :0:-1], forward]
    line = curves.interpolation(m, "flow", [(1.0, frame.flow)], points, native)
    line.tie("loss_line", [(1.0, frame.define_pipe_law(1.0))], "=", frame.loss(points.T).T)

    if frame.stores:
        # With a constant Z, line pack is linear already.
        count = segments if frame.fluid.alpha != 0 else 1
        points = curves.evenly(frame.mean_pressure(low), frame.mean_pressure(high), count)
        mean = [(0.5, frame.pressure[end]) for end in frame.volume_ends]
        line = curves.interpolation(m, "mean_pressure", mean, points, native)
        none = np.zeros(len(points))
        content = labels.add_variable(m, "linepack", none, np.inf)
        line.tie("linepack_line", [(1.0, content)], "=", frame.linepack(points.T).T)
        frame.define_bus_content(none, none + 1, content)
