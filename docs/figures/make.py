"""Draw the pictures of the README and the tutorials: python docs/figures/make.py"""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt

import pypsa_hcng

FOLDER = Path(__file__).resolve().parent


def draw_overview():
    n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.2)
    if n.hcng.optimize()[0] != "ok":
        raise SystemExit(n.hcng.report)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.9), layout="constrained")
    n.hcng.plot.map(ax=left, labels=False)
    n.hcng.plot.linepack(ax=right)
    figure.savefig(FOLDER / "dispatch.png", dpi=100)


def run_tutorial(page):
    """Run a tutorial's code in an empty folder, and keep the pictures that it saves."""
    code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8")))
    with TemporaryDirectory() as scratch, chdir(scratch):
        exec(code, {"__name__": "__main__"})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, FOLDER)


if __name__ == "__main__":
    draw_overview()
    for tutorial in sorted(FOLDER.parent.glob("tutorials/*.md")):
        run_tutorial(tutorial)
