"""Distances between areas, from coordinates, a matrix or a neighbour graph."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from saeformula.errors import DataError, OptionError, first_few
from saeformula.inputs import frames, labels
from saeformula.inputs.neighbors import read_neighbors
from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array, blocks

EARTH_RADIUS_KM = 6371.0088
_DISTANCE_CELLS = 2**21
_AXES = ("coords[0]", "coords[1]")
_LONGITUDES = {"lon", "long", "lng", "longitude"}
_LATITUDES = {"lat", "latitude"}


class Geography(ABC):
    """The distances between n areas, given a few rows at a time."""

    n: int
    unit: str
    # Where a limit saves work, a search for the nearest areas tries these in turn.
    search_limits: tuple[float, ...] = (np.inf,)

    @abstractmethod
    def distances(self, rows: Array, limit: float = np.inf) -> Array:
        """Return the distances (len(rows), n). Those beyond ``limit`` may be given as infinite."""

    def batches(self, rows: Array) -> Iterator[Array]:
        """Cut ``rows`` into pieces whose distances fit in bounded memory."""
        return (rows[part] for part in blocks(len(rows), self.n, _DISTANCE_CELLS))

    def kth_nearest(self, k: int, among: Array) -> Array:
        """Return each area's distance to the k-th nearest other of ``among``; inf if none."""
        found = np.full(self.n, np.inf)
        for limit in self.search_limits:
            for rows in self.batches(np.flatnonzero(np.isinf(found))):
                distances = self.distances(rows, limit)
                distances[np.arange(len(rows)), rows] = np.inf
                found[rows] = np.partition(distances[:, among], k - 1, axis=1)[:, k - 1]
        return found

    def diameter(self) -> float:
        """Return the largest finite distance."""
        parts = (self.distances(rows) for rows in self.batches(np.arange(self.n)))
        return max(float(part.max(where=np.isfinite(part), initial=0.0)) for part in parts)


class Points(Geography):
    """Planar coordinates (n, 2), or longitude and latitude in degrees.

    ``columns`` names the two in new tables, if they have names.
    """

    def __init__(
        self, coords: Array, areas: pd.Index, lonlat: bool, columns: list[Any] | None
    ) -> None:
        unknown = ~np.isfinite(coords).all(axis=1)
        if unknown.any():
            raise DataError(
                f"`coords` are missing in areas {first_few(areas[unknown])}. An unsampled area "
                "needs them too: fill them, or drop the row."
            )
        outside = lonlat & (np.abs(coords) > [360, 90]).any(axis=1)
        if outside.any():
            raise DataError(
                f"`coords` are no longitude and latitude in areas {first_few(areas[outside])}. "
                "Give degrees with the longitude first, or pass lonlat=False for planar ones."
            )
        self.coords, self.lonlat, self.columns = coords, lonlat, columns
        self.n = len(coords)
        self.unit = "km" if lonlat else "units of coords"

    def joined(self, others: Points) -> Points:
        """Return these points followed by ``others``."""
        coords = np.concatenate([self.coords, others.coords])
        return Points(coords, pd.RangeIndex(len(coords)), self.lonlat, self.columns)

    def distances(self, rows: Array, limit: float = np.inf) -> Array:
        """Return straight or great-circle distances."""
        from scipy.spatial.distance import cdist

        if not self.lonlat:
            return cdist(self.coords[rows], self.coords)
        lon, lat = np.radians(self.coords).T
        sphere = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(cdist(sphere[rows], sphere) / 2, 1))


class DistanceTable(Geography):
    """The user's own distances, such as travel times. Row i holds those from area i."""

    unit = "units of distances"

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.n = matrix, len(matrix)

    def distances(self, rows: Array, limit: float = np.inf) -> Array:
        return self.matrix[rows]


class Graph(Geography):
    """The number of borders crossed on the shortest path. The first n nodes are the areas."""

    unit = "steps"
    search_limits = (4, 16, np.inf)

    def __init__(self, links: sparse.csr_array, n: int) -> None:
        both_ways = sparse.csr_array(links + links.T)
        # scipy's graph routines take 32-bit indices only.
        indices = (both_ways.indices.astype(np.int32), both_ways.indptr.astype(np.int32))
        self.links = sparse.csr_array((np.ones(both_ways.nnz), *indices), shape=links.shape)
        self.n = n

    def distances(self, rows: Array, limit: float = np.inf) -> Array:
        """Search outwards from each area, no further than ``limit``."""
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self.links, indices=rows, limit=limit)[:, : self.n]


def coordinate_arguments(coords: Any) -> dict[str, Any]:
    """Split ``coords`` into two per-row arguments, so that the row mask covers them."""
    if coords is None:
        return {}
    if hasattr(coords, "columns"):
        frame = frames.as_frame(coords, "coords")
        axes = [frame.iloc[:, position] for position in range(frame.shape[1])]
    elif isinstance(coords, list | tuple) and len(coords) == 2:
        axes = list(coords)
    else:
        axes = list(np.asarray(coords).T) if np.ndim(coords) == 2 else []
    if len(axes) != 2:
        raise DataError("`coords` must be two column names, or a table with two columns.")
    return dict(zip(_AXES, axes, strict=True))


def read_geography(
    sample: Sample, coords: Any, lonlat: bool | None, distances: Any, neighbors: Any
) -> Geography:
    """Read the one source of distances that was given."""
    sources = {"coords": coords, "distances": distances, "neighbors": neighbors}
    given = [name for name, source in sources.items() if source is not None]
    if len(given) != 1:
        found = f", not {first_few(given)}" if given else ""
        raise OptionError(f"Give exactly one of coords, distances and neighbors{found}.")
    if lonlat is not None and (coords is None or not isinstance(lonlat, bool | np.bool_)):
        raise OptionError("`lonlat` is True or False, and goes with `coords`.")
    if neighbors is not None:
        return Graph(read_neighbors(neighbors, sample).matrix, len(sample.areas))
    if distances is not None:
        return DistanceTable(_read_matrix(distances, sample))
    axes = coordinate_arguments(coords).values()
    names = [axis if isinstance(axis, str) else getattr(axis, "name", None) for axis in axes]
    order = [1, 0] if _name_degrees(names[::-1]) else [0, 1]
    columns = [names[axis] for axis in order]
    return Points(
        np.column_stack([sample.numbers[_AXES[axis]] for axis in order]),
        sample.areas,
        _name_degrees(columns) if lonlat is None else bool(lonlat),
        None if None in columns else columns,
    )


def _name_degrees(names: list[Any]) -> bool:
    return str(names[0]).lower() in _LONGITUDES and str(names[1]).lower() in _LATITUDES


def _read_matrix(source: Any, sample: Sample) -> Array:
    try:
        matrix = np.asarray(source, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            "`distances` must be a dense square matrix of numbers, with any labels as its index "
            "and columns."
        ) from None
    m = len(sample.areas)
    if isinstance(source, pd.DataFrame):
        rows, columns = (
            labels.column_by_area(pd.Series(range(len(axis)), axis), sample.areas, "distances")
            for axis in source.axes
        )
        matrix = matrix[np.ix_(rows, columns)]
    elif matrix.shape == (len(sample.kept),) * 2:
        matrix = matrix[np.ix_(sample.kept, sample.kept)]
    else:
        raise DataError(
            f"`distances` has shape {matrix.shape} and no labels, but the data have "
            f"{len(sample.kept):,} rows. Give it a row and a column for each, or label it."
        )
    invalid = ~(matrix >= 0).all(axis=1) | (np.diag(matrix) != 0)
    if invalid.any():
        raise DataError(
            f"`distances` has missing or negative values, or a diagonal that is not zero, in the "
            f"rows of {first_few(sample.areas[invalid])}. Use inf where there is no way between "
            "two areas."
        )
    if np.count_nonzero(matrix) < m * (m - 1) / 2:
        raise DataError(
            "Most of `distances` is zero, so it looks like a matrix of neighbours. Pass it as "
            "neighbors=, or use inf for areas that are far apart."
        )
    return matrix
