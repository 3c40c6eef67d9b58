"""`method="paper"`: section IV of Qiu et al. See docs/paper-method.md."""

from pypsa_hcng.solve.paper.method import solve

__all__ = ["solve"]
