"""Read the code of the manual's pages and vignettes, and run it as a notebook would."""

import ast
import base64
import contextlib
import html
import io
import re
import tempfile
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist

import saeformula as sae

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
_CELL = re.compile(r"^# %%(.*)\n", re.MULTILINE)
# A longer table shows only its first and last rows.
_MOST_ROWS, _ROWS_OF_LONGER = 20, 8


def vignette_page(script):
    """Turn a script in jupytext's percent format into Markdown."""
    _, *parts = _CELL.split(script)
    return "\n\n".join(
        re.sub(r"(?m)^# ?", "", body).strip()
        if "[markdown]" in kind
        else f"```python\n{body.strip()}\n```"
        for kind, body in zip(parts[::2], parts[1::2], strict=True)
    )


def run(blocks, name):
    """Run ``blocks`` in one namespace and an empty folder, and return the HTML that each shows."""
    namespace = {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        plt.rc_context(),
        warnings.catch_warnings(record=True) as caught,
        pd.option_context("display.max_rows", _MOST_ROWS, "display.min_rows", _ROWS_OF_LONGER),
        pd.option_context("display.width", 100),
        pd.option_context("display.max_columns", 20, "display.precision", 4),
    ):
        warnings.simplefilter("always", sae.SAEWarning)
        try:
            return [_run_block(block, name, namespace, caught) for block in blocks]
        finally:
            plt.close("all")


def _run_block(block, name, namespace, caught):
    tree, printed = ast.parse(block), io.StringIO()
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    caught.clear()
    with contextlib.redirect_stdout(printed):
        exec(compile(tree, name, "exec"), namespace)
        value = last and eval(compile(ast.Expression(last), name, "eval"), namespace)
    notes = dict.fromkeys(
        f"{one.category.__name__}: {one.message}"
        for one in caught
        if issubclass(one.category, sae.SAEWarning)
    )
    shown = [f'<p class="said">{html.escape(note)}</p>' for note in notes]
    return "".join([*shown, _text(printed.getvalue()), _value(value), *_figures()])


def _text(text):
    return f"<pre>{html.escape(text.rstrip())}</pre>" if text.strip() else ""


def _value(value):
    if isinstance(value, pd.DataFrame):
        formats = [_format(column) for _, column in value.items()]
        rows = _ROWS_OF_LONGER if len(value) > _MOST_ROWS else None
        table = value.to_html(max_rows=rows, border=0, formatters=formats)
        return f'<div class="frame">{table}</div>'
    drawn = np.ravel(value)[:1] if isinstance(value, np.ndarray) else value
    if isinstance(drawn, list | np.ndarray) and len(drawn):
        drawn = drawn[0]
    return "" if value is None or isinstance(drawn, Artist) else _text(repr(value))


def _format(column):
    """Give a column of numbers one count of decimals, for four digits in a typical cell."""
    if not pd.api.types.is_float_dtype(column):
        return str
    sizes = np.abs(column.to_numpy(dtype=float, na_value=np.nan))
    if not len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]):
        return "{:g}".format
    most = int(np.clip(3 - np.floor(np.log10(np.median(sizes))), 0, 8))
    decimals = next((k for k in range(most) if (sizes.round(k) == sizes).all()), most)
    return f"{{:,.{decimals}f}}".format


def _figures():
    for number in plt.get_fignums():
        figure, image = plt.figure(number), io.BytesIO()
        figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
        words = (text for ax in figure.axes for text in (ax.get_title(), ax.get_ylabel()) if text)
        label = html.escape(f"Plot made by the code above. {'; '.join(dict.fromkeys(words))}")
        encoded = base64.b64encode(image.getvalue()).decode()
        yield f'<img alt="{label}" src="data:image/png;base64,{encoded}">'
    plt.close("all")
