"""What the maps and the route show, and the interactive map in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from support import DATA, needs_data, network, solved

import pypsa_hcng

ODD = "<img src=x onerror=alert(1)></script><b>&amp;"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def town():
    """Six buses 10 km apart in projected metres. Hydrogen enters at the third, above a limit."""
    n, names = network(2), ["a", "b", "c", "d", "e", ODD]
    n.hcng.add(
        "GasBus", names, x=3.4e6 + 1e4 * np.arange(6), y=5.3e6, pressure_min=30, pressure_max=70
    )
    n.buses.loc["a", "pressure_set"], n.buses.loc["e", "h2_max"] = 60.0, 0.01
    n.hcng.add("Pipeline", list("12345"), bus0=names[:-1], bus1=names[1:], length=10, diameter=0.4)
    n.add("Generator", "gas", bus="a", p_nom=5000)
    n.add("Generator", "hydrogen", bus="c", p_nom=50, p_set=50, h2_fraction=1.0)
    n.add("Load", "load", bus=ODD, p_set=[1000, 1500])
    assert n.hcng.simulate(blending="tracked")[1] == "outside_limits"
    return n


def test_a_map_has_the_users_values_the_marks_and_a_scale(town):
    own = pd.Series({"a": 1.0, "c": 3.0}, name="Mine")
    ax = town.hcng.plot.map(own, pipe_color="velocity", cmap="magma", vmin=0, vmax=5)
    pipes, _, *marks, dots = ax.collections
    assert dots.get_array().compressed().tolist() == [1, 3] and dots.get_clim() == (0, 5)
    assert pipes.get_array().tolist() == town.links_t.velocity.iloc[1].tolist()
    words = [text.get_text() for text in ax.get_legend().get_texts()]
    assert words == ["flow 1,500 MW", "entry", "injection", "outside a limit"]
    assert [mark.get_offsets()[:, 0].tolist() for mark in marks] == [[3.4e6], [3.42e6], [3.44e6]]
    (bar,) = ax.artists
    assert bar.txt_label.get_text() == "10 km" and bar.size_bar.get_children()[
        0
    ].get_width() == pytest.approx(1e4)
    with pytest.raises(ValueError, match="give one value for each pipe"):
        town.hcng.plot.map(width=own)


@pytest.mark.slow
def test_names_stay_apart_and_point_to_their_buses():
    n = pypsa_hcng.cases.load("rts24-belgian20", gas_only=True)
    ax = solved(n, snapshots=n.snapshots[:1]).hcng.plot.map()
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 22 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    points = ax.transData.transform(n.hcng.gas_buses[["x", "y"]].to_numpy(float))
    for text, box in zip(ax.texts, boxes, strict=True):
        gaps = np.hypot(*np.maximum(np.maximum(box.p0 - points, points - box.p1), 0).T)
        assert text.arrow_patch or n.hcng.gas_buses.index[gaps.argmin()] == text.get_text()


@pytest.mark.validation
def test_a_map_shares_the_axes_of_pypsas_geographic_map():
    crs = pytest.importorskip("cartopy.crs")
    n = network()
    n.hcng.add("GasBus", ["a", "b"], x=[4.0, 5.0], y=[50.0, 50.5], pressure_set=[60, np.nan])
    n.hcng.add("Pipeline", "a-b", bus0="a", bus1="b", length=90, diameter=0.5)
    n.add("Generator", "gas", bus="a")
    n.add("Load", "town", bus="b", p_set=500)
    assert n.hcng.simulate()[0] == "ok"
    ax = plt.subplots(subplot_kw={"projection": crs.Mercator()})[1]
    n.plot(ax=ax, geomap=True, geomap_color=False)  # coastlines would be downloaded
    extent = ax.get_extent()
    east = n.hcng.plot.map(ax=ax, labels=False).collections[-1].get_offsets()[:, 0]
    assert ax.get_extent() == extent
    assert east.tolist() == pytest.approx(6378137 * np.radians(n.hcng.gas_buses.x))


def test_a_route_follows_the_pipes(town):
    ax = town.hcng.plot.route(["e", "b"], town.snapshots[0])
    buses = list("edcb")
    assert ax.lines[0].get_xydata().T.tolist() == [
        [0, 10, 20, 30],
        town.buses_t.pressure.iloc[0][buses].tolist(),
    ]
    hydrogen = ax.figure.axes[1].lines[0].get_ydata()
    assert hydrogen == pytest.approx(100 * town.buses_t.h2_fraction.iloc[0][buses].to_numpy())


#: Moves the slider to its end, hovers over the last bus, and writes what the page then shows.
PROBE = """<script>window.addEventListener("load", async () => {
  const plot = document.querySelector(".js-plotly-plot"), steps = plot.layout.sliders?.[0].steps;
  if (steps) await Plotly.animate(plot, ...steps.at(-1).args);
  Plotly.Fx.hover(plot, [{curveNumber: 1, pointNumber: plot.data[1].text.length - 1}]);
  const seen = {
    points: plot.querySelectorAll(".scatterlayer .trace")[1].querySelectorAll(".point").length,
    hover: plot.querySelector(".hovertext").textContent,
    images: document.images.length,
    requests: performance.getEntriesByType("resource").length,
  };
  document.title = JSON.stringify(seen);
})</script>"""


def seen_in_browser(n, folder):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium")
    n.hcng.explore(path=(page := folder / "map.html"))
    page.write_text(page.read_text(encoding="utf-8") + PROBE, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync virtual-time-budget=20000 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'profile'}",
    ]
    dom = subprocess.run(
        [*command, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    return json.loads(html.unescape(re.search(r"<title>(\{.*?\})</title>", dom)[1]))


def test_the_page_works_offline_and_names_stay_text(town, tmp_path):
    seen = seen_in_browser(town, tmp_path)
    assert (seen["points"], seen["images"], seen["requests"]) == (6, 0, 0)
    assert seen["hover"].startswith(
        f"{ODD}Pressure (bar): {town.buses_t.pressure[ODD].iloc[1]:.5g}"
    )


@needs_data("schutterwald")
@pytest.mark.slow
def test_the_page_of_a_large_network(tmp_path):
    n = pypsa_hcng.read_pandapipes(DATA / "schutterwald" / "gas_net_schutterwald_1bar.json")
    assert n.hcng.simulate()[0] == "ok"
    assert seen_in_browser(n, tmp_path)["points"] == 2559
