"""The manual's code blocks and the vignettes run."""

import re
import runpy

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT, quiet

pytestmark = [quiet, pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.stem
)
def test_code_blocks_run(page):
    namespace = {"__name__": "example"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, str(page), "exec"), namespace)
    assert {"sae", "rsae"} & set(namespace)


@pytest.mark.parametrize("script", sorted((ROOT / "vignettes").glob("*.py")), ids=lambda s: s.stem)
def test_vignettes_run_and_draw(script):
    assert "format_name: percent" in script.read_text("utf-8")
    runpy.run_path(str(script))
    assert plt.get_fignums()
