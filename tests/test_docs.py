"""The manual's examples run, and its pages hold together in the repository too."""

import re

import pytest

import saeformula as sae
from docs.hooks import cells
from tests.support import ROOT, quiet

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")]
PAGES = {p: p.read_text("utf-8") for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
VIGNETTES = sorted(ROOT.glob("vignettes/*.py"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if cells.BLOCK.search(PAGES[page])], ids=lambda page: page.stem
)
def test_code_blocks_run(page):
    blocks = cells.BLOCK.findall(PAGES[page])
    assert "saeformula" in "".join(blocks)
    assert len(cells.run(blocks, str(page))) == len(blocks)


@pytest.mark.parametrize("script", VIGNETTES, ids=lambda script: script.stem)
def test_vignettes_run_and_draw(script):
    source = script.read_text("utf-8")
    assert "format_name: percent" in source
    shown = cells.run(cells.BLOCK.findall(cells.vignette_page(source)), str(script))
    assert "<img" in "".join(shown)


def test_the_readme_shows_what_its_example_gives(capsys):
    readme, names = PAGES[ROOT / "README.md"], {}
    exec(cells.BLOCK.search(readme)[1], names)
    assert capsys.readouterr().out.split() == re.search(r"```text\n([^`]*)", readme)[1].split()

    truth = sae.datasets.load("california_schools").groupby("county")["api00"].mean()
    table = names["res"].summary_frame()
    errors = table[["direct", "estimate"]].sub(truth, axis=0)[table["sampled"]]
    before, after = (errors**2).mean() ** 0.5
    held = truth.between(table["lower"], table["upper"]).sum()
    for claim in (
        f"{len(errors)} sampled",
        f"{before:.0f} points to {after:.0f}",
        f"{held} of all",
    ):
        assert claim in readme


def test_a_block_shows_what_a_notebook_would():
    blocks = [
        "import warnings, pandas as pd, saeformula as sae\n1 + 1\nx = '<b>'",
        "print(x)\nwarnings.warn('careful', sae.DataWarning)\npd.DataFrame({'a': [1 / 3]})",
    ]
    silent, shown = cells.run(blocks, "example")
    assert silent == ""
    assert all(part in shown for part in ("&lt;b&gt;", "DataWarning: careful", "<td>0.3333</td>"))
