"""Draw the pictures in docs/assets: ``python examples/pictures.py``."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

import saeformula as sae

ROOT = Path(__file__).resolve().parents[1]
DIRECT, MODEL = "#d95f02", "#08519c"


def idea():
    """Show how a model moves the direct estimates, and what that does to their errors."""
    schools = sae.datasets.load("california_schools")
    counties = schools.groupby("county")[["meals", "api00"]].mean()
    areas = sae.direct("api00 | county", schools[schools["srs"] == 1], smooth="all").join(counties)
    res = sae.fh("direct ~ meals | county", areas, vardir="vardir").fit("hb")
    areas["model"] = res.estimate

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    ends = areas["meals"].agg(["min", "max"])
    line = res.params["Intercept"] + res.params["meals"] * ends
    left.plot(ends, line, color="0.3", linewidth=1, label="regression")
    left.vlines(areas["meals"], areas["direct"], areas["model"], color="0.8", zorder=0)
    for column, colour, label in [("direct", DIRECT, "survey alone"), ("model", MODEL, "model")]:
        style = {"color": colour, "alpha": 0.8, "linewidth": 0}
        left.scatter(areas["meals"], areas[column], 12 + 5 * areas["n"], label=label, **style)
        error = areas[column] - areas["api00"]
        label = f"{label}: root mean square {(error**2).mean() ** 0.5:.0f}"
        right.scatter(areas["n"], error, 24, label=label, **style)
    left.set_title("Small samples (small dots) move most", loc="left")
    left.set(xlabel="pupils with subsidised meals, % (known for all)", ylabel="county mean score")
    right.set_title("and end nearer the truth", loc="left")
    right.axhline(0, color="0.3", linewidth=1, zorder=0)
    right.set(xlabel="schools sampled in the county", ylabel="estimate less the true mean")
    right.set_xscale("log")
    right.set_xticks([1, 2, 5, 10, 20, 45], [1, 2, 5, 10, 20, 45])
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, loc="upper right")
    return figure


def california():
    """Map the README's estimates between the survey's own and the truth."""
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1], names)
    shapes = sae.datasets.load("california_counties")
    truth = sae.datasets.load("california_schools").groupby("county")["api00"].mean()
    table = shapes.join(names["res"].summary_frame().assign(truth=truth), on="county")

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    titles = {"direct": "The survey alone", "estimate": "The model", "truth": "The truth"}
    scale = plt.cm.ScalarMappable(plt.Normalize(540, 800), "viridis")
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        style = {"edgecolor": "white", "linewidth": 0.3, "missing_kwds": {"color": "0.85"}}
        table.plot(column, ax=ax, cmap=scale.cmap, norm=scale.norm, **style)
        ax.set_title(title)
        ax.set_axis_off()
    figure.colorbar(scale, ax=axes, shrink=0.8, extend="both", label="mean score (grey: none)")
    return figure


if __name__ == "__main__":
    for draw in (idea, california):
        draw().savefig(ROOT / "docs" / "assets" / f"{draw.__name__}.png", dpi=110)
        plt.close("all")
