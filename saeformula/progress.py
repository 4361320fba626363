"""Progress bars for slow loops."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], label: str, progress: bool | None = None, total: int | None = None
) -> Iterable[Item]:
    """Count ``items`` on a bar: always, never, or (``None``) if slow and someone is watching."""
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or getattr(sys.stderr, "isatty", bool)()
    if not (progress or (progress is None and watched and total != 1)):
        return items
    look = {"leave": False, "delay": 0 if progress else 1, "unit": "chunk"}
    if in_notebook and find_spec("ipywidgets") is not None:
        from tqdm.auto import tqdm as widget

        return widget(items, label, total, **look)
    # tqdm.auto would warn of the missing widgets, and a notebook shows stderr as an error.
    from tqdm import tqdm

    return tqdm(items, label, total, file=sys.stdout if in_notebook else None, **look)
