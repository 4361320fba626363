"""Progress bars for slow loops."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], label: str, progress: bool | None = None, total: int | None = None
) -> Iterable[Item]:
    """Count ``items`` on a bar: always, never, or (``None``) if slow and someone is watching."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (progress or (progress is None and watched and total != 1)):
        return items
    from tqdm.auto import tqdm

    return tqdm(items, label, total, leave=False, delay=0 if progress else 1, unit="chunk")
