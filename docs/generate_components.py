"""Write components.md from the attribute tables: `python docs/generate_components.py`."""

from collections.abc import Iterable, Sequence
from math import isnan
from pathlib import Path

from pypsa_hcng.kinds import KINDS, companions
from pypsa_hcng.network import settings
from pypsa_hcng.network.attributes import PLAIN, SCHEMAS, Attribute, Schema
from pypsa_hcng.results.write import SERIES

PAGE = Path(__file__).with_name("components.md")

INTRODUCTION = """<!-- Written by docs/generate_components.py. Edit that or attributes.csv. -->
# Components

`n.hcng.add(kind, name, **attributes)` adds an ordinary PyPSA component with further columns.
PyPSA's own attributes, such as `marginal_cost`, work too. A *series* is one value, or one for each
snapshot. Gas flows, prices and efficiencies are on the lower heating value. Pressures are absolute.

Tables such as `n.hcng.pipelines` are copies. To change a value, edit PyPSA's table, as in
`n.links.loc["a-b", "diameter"] = 0.8`. Add a series as a frame, such as
`n.buses_t["pressure_min"]`."""

COMPANIONS = {
    companions.LINEPACK: ("gas bus", "Holds half the content of each pipe that ends there."),
    companions.DRIVE: ("compressor", "Draws the fuel or power of a driven or two-way compressor."),
    companions.UNBLENDED: ("zone", "Passes plain natural gas beside a zone with `h2_max`."),
}
DERIVED = [
    ("Pipeline", "`p_nom`\\*", "the flow that the pressure limits allow"),
    ("Line pack Store", "`e_nom`, `e_min_pu`, `e_cyclic`", "the pipes and pressure limits"),
    (
        "Other kinds with an unset `p_nom`",
        "`p_nom`\\*",
        "10⁹ MW, for no limit; 0 if it is extendable",
    ),
    ("Compressor", "`efficiency`, `efficiency2`", "`fuel_share` and `drive`"),
    ("Compressor, Regulator, MixingZone", "`p_min_pu`\\*", "`bypass` and `reversible`"),
    ("Valve", "`p_min_pu`\\*, `p_max_pu`\\*", "`open` and `switchable`"),
    ("MixingZone", "`rate0`, `rate2`", "`h2_fraction` or `h2_max`"),
    ("Electrolyzer", "`bus2`, `efficiency2`", "`compression_share`"),
    ("Methanator", "`efficiency2`", "`power_share`"),
    (
        "HydrogenStorage",
        "`p_min_pu`, `state_of_charge_initial`, `cyclic_state_of_charge`",
        "`charge_rate`, `level_start` and `level_end`",
    ),
    ("GasTurbine", "`efficiency`\\*, `efficiency2`\\*", "the blend"),
    ("GasTurbine", "`p_nom`", "`p_nom_el`; an edit of either moves the other"),
    ("GasTurbine", "`ramp_limit_up`, `ramp_limit_down`", "the hourly limit and the step length"),
    ("Links and Processes that burn the blend", "their ports on CO₂ buses", "the fossil share"),
    ("Rows with `hcng_station`", "`active`, unless you cleared it", "whether there is hydrogen"),
]
RESULTS = {
    ("Bus", "pressure"): ("bar", "At gas buses; NaN at others."),
    ("Bus", "h2_fraction"): ("by volume", "Hydrogen at gas buses."),
    ("Bus", "wobbe_index"): ("MJ/m³", "On the higher heating value."),
    ("Bus", "hhv"): ("MJ/m³", "Higher heating value of a normal m³."),
    ("Bus", "relative_density"): ("", "Density relative to air."),
    ("Bus", "co2_intensity"): ("t/MWh", "Fossil CO₂ from burning the gas."),
    ("Link", "velocity"): ("m/s", "Of a pipe's mean flow, at the end with the lower pressure."),
    ("Link", "linepack"): ("MWh", "A pipe's content at the end of the step."),
    ("Link", "inflow"): ("MW", "Into a pipe at `bus0`. `p0` is the mean of this and `outflow`."),
    ("Link", "outflow"): ("MW", "Out of a pipe at `bus1`."),
    ("Link", "ratio"): ("", "A compressor's outlet over its inlet pressure."),
    ("Link", "h2_fraction"): ("by volume", "Tracked blending: of a pipe's content."),
    ("Process", "h2_fraction"): ("by volume", "Of the gas that leaves a mixing zone."),
    ("Store", "h2_fraction"): ("by volume", "Tracked blending: of the content."),
    ("StorageUnit", "h2_fraction"): ("by volume", "Tracked blending: of the content."),
}
FRAMES = {
    "Bus": "n.buses_t",
    "Link": "n.links_t",
    "Process": "n.c.processes.dynamic",
    "Store": "n.stores_t",
    "StorageUnit": "n.storage_units_t",
}
STORED = [
    ("`hcng_kind`", "The kind of a row."),
    ("`hcng_gas`", "The gases and the format version, as JSON, on gas buses and mixing zones."),
    ("`hcng_report`", "The report of the last solve, as JSON, on one gas bus or mixing zone."),
    ("`hcng_station`", "Set it on any row that is to be active only while `h2_fraction` > 0."),
    ("`hcng_resting`", "Marks such a row while it is inactive for lack of hydrogen."),
    ("`hcng_derived_*`", "The value that the plugin last wrote, kept to detect your edits."),
    ("`hcng_generator`", "Marks a turbine from `connect_generators`."),
    ("`hcng_co2`", "Marks a bus that collects CO₂; `adopt` sets it."),
    ("`hcng_fossil_share`", "The factor that a row's CO₂ ports hold at present."),
]


def table(header: str, rows: Iterable[Sequence[str]]) -> str:
    titles = header.split("|")
    lines = [titles, ["---"] * len(titles), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def default(attribute: Attribute) -> str:
    if attribute.required:
        return "required"
    if attribute.is_text or isnan(attribute.default):
        return "unset"
    flag = attribute.type.startswith("flag")
    return str(bool(attribute.default)) if flag else f"{attribute.default:g}"


def _row(attribute: Attribute) -> list[str]:
    a = attribute
    limits = a.range.replace("..inf", " or more").replace("..", " to ").replace("|", " or ")
    limits = "" if "-inf" in a.range else limits.replace(">", "above ")
    stored = "" if a.column == a.name else f" Its column is `{a.column}`."
    return [f"`{a.name}`", a.type, a.unit, default(a), limits, a.description + stored]


def attributes(kind: Schema) -> str:
    rows = map(_row, kind.attributes.values())
    return table("Attribute|Type|Unit|Default|Range|Description", rows)


def page() -> str:
    """The text of components.md."""
    stated = {
        (kind.schema.component, result.series): (result.unit, f"{kind.name}: {result.long_name}.")
        for kind in KINDS.values()
        for result in kind.results
    }
    parts = [
        INTRODUCTION,
    ]
    for kind in SCHEMAS.values():
        where = f"{kind.description} It is a {kind.component}."
        parts += [f"## {kind.name}", where, attributes(kind)]
    for kind in PLAIN.values():
        parts += [f"## {kind.name}", f"{kind.description} Give them to `n.add`.", attributes(kind)]
    parts += [
        "## Companion rows",
        "The plugin adds and removes these rows, so that every bus balances in PyPSA's terms.",
        table(
            "Name|Component|Carrier|Purpose",
            [
                (f'"*{owner}*{c.suffix}"', c.component, c.carrier, purpose)
                for c, (owner, purpose) in COMPANIONS.items()
            ],
        ),
        "## Derived columns",
        "The plugin computes these PyPSA columns. You may overwrite those marked \\*, and set NaN "
        "to have them computed again. Edits of the others are refused, or reset in a line pack "
        "Store.",
        table("Rows|Columns|Follow from", DERIVED),
        "## Result series",
        "A solve fills PyPSA's usual results, prices included, and these. With tracked blending, "
        "`n.links_t.h2_cell_1` and so on hold the cells of a split pipe, from `bus0`. "
        "`gas_1_fraction`, `gas_1_cell_1` and so on hold each [named gas](gas-quality.md).",
        table(
            "Series|Unit|Description",
            [
                (f"`{FRAMES[component]}.{name}`", *(stated | RESULTS)[component, name])
                for component, names in SERIES.items()
                for name in names
            ],
        ),
        "## Stored format",
        f"The format version is {settings.FORMAT_VERSION}. It stands in "
        f'`n.meta["{settings.VERSION_KEY}"]`, and a network of a later version is refused. '
        "Files of version 1 open unchanged. "
        "Besides the attributes, a saved network has these columns.",
        table("Column|Meaning", STORED),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
