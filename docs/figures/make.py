"""Draw the README's figure: python docs/figures/make.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import pypsa_hcng

n = pypsa_hcng.cases.load("rts24-belgian20", h2_fraction=0.2)
if n.hcng.optimize()[0] != "ok":
    raise SystemExit(n.hcng.report)

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.9), layout="constrained")
n.hcng.plot.map(ax=left, labels=False)
n.hcng.plot.linepack(ax=right)
figure.savefig(Path(__file__).with_name("dispatch.png"), dpi=100)
