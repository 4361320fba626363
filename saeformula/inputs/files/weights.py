"""The GAL and GWT neighbour files of GeoDa, spdep and PySAL."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from saeformula.errors import DataError, count, first_few

Links = dict[Any, dict[Any, float]]
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,17}")


def read_links(text: str, kind: str, notes: list[str]) -> Any:
    """Return a table of pairs, or if that would lose something, each area's weights in a Series."""
    rows = [(line, row.split()) for line, row in enumerate(text.split("\n"), 1) if row.strip()]
    header = rows[0][1] if rows else [""]
    size = header[min(1, len(header) - 1)]
    if not size.isdecimal():
        raise DataError(f"Its first line must give the number of areas, as in a {kind} file.")
    links = _gal(rows[1:], int(size)) if kind == "GAL" else _gwt(rows[1:], int(size), notes)
    if own := [area for area, around in links.items() if around.pop(area, None) is not None]:
        notes.append(f"Left out the links of {first_few(own)} to themselves.")
    if all(map(_PLAIN_INTEGER.fullmatch, links)):
        links = {int(a): {int(b): w for b, w in around.items()} for a, around in links.items()}
    one_way = [(a, b) for a, around in links.items() for b in around if a not in links[b]]
    if any(weight != 1 for around in links.values() for weight in around.values()):
        notes.append(
            "The file's third column was kept as weights, in a Series of each area's neighbours. "
            "If it holds distances, as GeoDa writes them, use .map(list) to weigh all alike."
        )
    elif one_way:
        notes.append(
            f"The file has {count(len(one_way), 'link')} in one direction only, such as "
            f"{first_few(one_way, 1)}. They were kept so, in a Series of each area's neighbours."
        )
    else:
        pairs = [(a, b) for a, around in links.items() for b in around or [None]]
        return pd.DataFrame(pairs, columns=["area", "neighbor"], dtype=object).convert_dtypes()
    return pd.Series(list(links.values()), pd.Index(list(links), name="area"), name="neighbors")


def _gal(rows: list[tuple[int, list[str]]], size: int) -> Links:
    """Read an area and its number of neighbours, then those, for each area in turn."""
    links: Links = {}
    rest = iter(rows)
    for line, words in rest:
        if len(words) != 2 or not words[1].isdecimal() or words[0] in links:
            raise DataError(f"Line {line:,} must give a new area and its number of neighbours.")
        around: list[str] = []
        while len(around) < int(words[1]) and (row := next(rest, None)):
            around += row[1]
        if len(around) != int(words[1]):
            raise DataError(
                f"Line {line:,} gives area {words[0]!r} {words[1]} neighbours, but "
                f"{len(around)} follow. Correct the count or the list."
            )
        links[words[0]] = dict.fromkeys(around, 1.0)
    if len(links) != size:
        raise DataError(
            f"It announces {size:,} areas, but has {len(links):,}. It may be cut short."
        )
    if unknown := sorted({b for around in links.values() for b in around} - set(links)):
        raise DataError(f"The neighbours {first_few(unknown)} have no entry of their own. Add one.")
    return links


def _gwt(rows: list[tuple[int, list[str]]], size: int, notes: list[str]) -> Links:
    """Read an area, a neighbour and a weight from each line."""
    links: Links = {}
    for line, words in rows:
        try:
            area, neighbor, weight = words
            links.setdefault(area, {})[neighbor] = float(weight)
        except ValueError:
            raise DataError(f"Line {line:,} must give two areas and a weight.") from None
        links.setdefault(neighbor, {})
    if len(links) != size:
        notes.append(
            f"The file announces {size:,} areas, but names {len(links):,}. It cannot name an "
            "island, so add those yourself."
        )
    return links
