"""Write docs/api.md from the docstrings: python docs/generate_api.py"""

import inspect
import re
from pathlib import Path

import pypsa

import pypsa_hcng
from pypsa_hcng.network.attributes import SCHEMAS
from pypsa_hcng.network.report import Report
from pypsa_hcng.physics.gas import Gas
from pypsa_hcng.results.check import Check

PAGE = Path(__file__).with_name("api.md")
HEAD = """<!-- Written by generate_api.py from the docstrings. -->
# API reference

What this page lists is the public interface, together with the [components](components.md) and the
[command line](command-line.md). Other modules and names may change. `n` is a `pypsa.Network`.
"""
METHODS = (
    *("set_gas", "add_gas", "set_limits", "add", "remove", "connect_generators", "adopt"),
    *("optimize", "create_model", "solve_model", "contingencies", "compliance", "composition"),
    *("optimize_with_rolling_horizon", "simulate", "check", "lower_bound", "hosting_capacity"),
    *("indicators", "to_xarray", "explore"),
)


def _prose(docstring):
    """NumPy sections as bold headings with lists."""
    first, *sections = re.split(r"\n+([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(docstring or ""))
    parts = [first]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if re.match(r".+\n    ", body) and title != "Examples":
            body = re.sub(r"(?m)^(\S.*)\n    ", r"- `\1`: ", body).replace("\n    ", "\n  ")
        parts.append(f"**{title}**\n\n{body}")
    return "\n\n".join(parts)


def _entry(name, function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    arguments = signature.replace(parameters=bare, return_annotation=signature.empty)
    return f"### {name}\n\n`{name}{arguments}`\n\n{_prose(function.__doc__)}\n"


def _members(kind, names):
    rows = [f"| `{x}` | {inspect.getdoc(getattr(kind, x)).splitlines()[0]} |" for x in names]
    return "\n".join(["| Name | Meaning |", "|---|---|", *rows]) + "\n"


def page():
    hcng = pypsa.Network().hcng
    tables = ", ".join(f"`n.hcng.{kind.list_name}`" for kind in SCHEMAS.values())
    gas = ["molar_mass", "lhv", "hhv", "lhv_mass", "normal_density", "relative_density"]
    gas += ["wobbe_index", "h2_energy_share", "co2_intensity", "alpha", "beta", "z", "z_gerg"]
    gas += ["z_error", "energy_share", "volume_fraction", "to_mw", "from_mw", "composition"]
    parts = [HEAD, "## On a network\n", *(_entry(f"n.hcng.{x}", getattr(hcng, x)) for x in METHODS)]
    parts += [
        f"### Tables\n\n{tables}: a copy of the static attributes of each kind.\n",
        f"### n.hcng.gas\n\n{_prose(Gas.__doc__)} The settings of `set_gas` are attributes too.\n",
        _members(Gas, gas),
        f"### n.hcng.gases\n\n{type(hcng).gases.__doc__}\n",
        f"### n.hcng.report\n\n{_prose(Report.__doc__)}\n- `rounds`: {Report.rounds.__doc__}\n",
        f"### The result of n.hcng.check\n\n{_prose(Check.__doc__)}\n",
        "## Plots\n",
        *(
            _entry(f"n.hcng.plot.{x}", getattr(hcng.plot, x))
            for x in dir(hcng.plot)
            if not x.startswith("_")
        ),
        "## In the package\n",
    ]
    for name in pypsa_hcng.__all__:
        item = getattr(pypsa_hcng, name)
        if inspect.ismodule(item):
            parts += [_entry(f"pypsa_hcng.{name}.{x}", getattr(item, x)) for x in item.__all__]
        elif callable(item):
            parts.append(_entry(f"pypsa_hcng.{name}", item))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
