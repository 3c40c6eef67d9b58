"""`n.hcng` as an editor and `help()` see it."""

import inspect
import typing

import pytest
from support import one_pipe

from pypsa_hcng import HcngAccessor

METHODS = (
    *("set_gas", "add", "remove", "connect_generators", "adopt", "optimize", "simulate", "check"),
    *(
        "optimize_with_rolling_horizon",
        "lower_bound",
        "hosting_capacity",
        "indicators",
        "to_xarray",
    ),
)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_is_a_typed_and_documented_function(name):
    method = vars(HcngAccessor)[name]
    assert inspect.isfunction(method) and len(method.__doc__) > 40
    arguments = set(inspect.signature(method).parameters) - {"self"}
    assert typing.get_type_hints(method).keys() == arguments | {"return"}


def test_a_solve_returns_plain_strings():
    n = one_pipe()
    words = *n.hcng.simulate(), n.hcng.report.status, n.hcng.report.condition
    assert words == ("ok", "converged") * 2 and {type(word) for word in words} == {str}
