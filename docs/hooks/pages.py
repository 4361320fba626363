"""MkDocs hooks: the vignettes as pages, the output of each example, and equations as MathML."""

import functools
import html
import logging
import os
import re
from pathlib import Path

import cells
import matplotlib
from latex2mathml.converter import convert
from mkdocs.structure.files import File

matplotlib.use("Agg")
log = logging.getLogger("mkdocs.hooks")
VIGNETTES = Path(__file__).resolve().parents[2] / "vignettes"
TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# The converter sets ∼ and the names of functions as letters, and spaces a slash as an operator.
_TYPOGRAPHY = {
    "<mi>&#x0007E;</mi>": "<mo>∼</mo>",
    "<mi>(log|ln|exp|arcsin|arctan)</mi>": r'<mo lspace="0.17em" rspace="0.12em">\1</mo>',
    "<mo>&#x0002F;</mo>": "<mi>/</mi>",
    r"\\_": "_",
}
# `mkdocs serve` builds again at every change, but need not run what has not changed.
run = functools.cache(cells.run)
outputs = {}


def on_config(config):
    """List the vignettes in the order of the page that introduces them."""
    listing = Path(config.docs_dir, "examples.md").read_text(encoding="utf-8")
    names = re.findall(r"vignettes/(\w+)\.py\)", listing)
    names += sorted(script.stem for script in VIGNETTES.glob("*.py"))
    section = next(part["Worked examples"] for part in config.nav[1:] if "Worked examples" in part)
    section += [f"vignettes/{name}.md" for name in dict.fromkeys(names)]


def on_files(files, config):
    for script in sorted(VIGNETTES.glob("*.py")):
        source = script.read_text(encoding="utf-8")
        page = f"{cells.vignette_page(source)}\n\n[Download this script]({script.name})\n"
        files.append(File.generated(config, f"vignettes/{script.stem}.md", content=page))
        files.append(File.generated(config, f"vignettes/{script.name}", content=source))


def on_page_markdown(markdown, page, **_):
    name = page.file.src_uri
    outputs[name] = run(tuple(cells.BLOCK.findall(markdown)), name)
    markdown = cells.BLOCK.sub(r"\g<0>\n\n<!-- output -->\n", markdown)
    # A link to a vignette's script works in the repository, and leads to its page here.
    folder = os.path.relpath("vignettes", os.path.dirname(name) or ".").replace(os.sep, "/")
    markdown = re.sub(r"\]\((?:\.\./)+vignettes/(\w+)\.py\)", rf"]({folder}/\1.md)", markdown)
    # GitHub needs a bar in a table's code escaped, and Python-Markdown would show the backslash.
    return re.sub(r"(?m)^\|.*", lambda row: re.sub("`[^`]*`", _plain_bars, row[0]), markdown)


def _plain_bars(code):
    return code[0].replace(r"\|", "|")


def on_page_content(content, page, **_):
    name = page.file.src_uri
    shown = (f'<div class="output">{one}</div>' if one else "" for one in outputs[name])
    content = TEX.sub(lambda found: _mathml(found[2], found[1] == "div", name), content)
    return re.sub("<!-- output -->", lambda _: next(shown), content)


def _mathml(tex, is_block, name):
    """Convert an equation. Browsers draw MathML themselves, so the site loads no script for it."""
    tex = html.unescape(tex)
    math = convert(tex, display="block" if is_block else "inline")
    for pattern, better in _TYPOGRAPHY.items():
        math = re.sub(pattern, better, math)
    if unknown := re.findall(r"\\[A-Za-z]+", math):
        log.warning("%s: cannot typeset %s in %s", name, unknown[0], tex)
    return f'<div class="equation">{math}</div>' if is_block else math
