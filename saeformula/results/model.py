"""What all model classes share."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from saeformula.inputs.sample import Sample
from saeformula.numerics.arrays import Array


class Model:
    """A model and its checked data, ready to ``fit``.

    Both ``__init__`` (arrays) and ``from_formula`` build a `Sample` and hand it to ``_setup``.
    """

    _title: ClassVar[str]
    _sample: Sample
    # The scale on which the sampling errors are taken as normal, if it is not the response's.
    _sampling_scale = ""

    def _setup(self, sample: Sample, **options: Any) -> None:
        """Keep the sample. A model extends this to check it and reduce it to statistics."""
        self._sample = sample

    @classmethod
    def _from_sample(cls, sample: Sample, **options: Any) -> Self:
        model = cls.__new__(cls)
        model._setup(sample, **options)
        return model

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula or self.endog_names}; call .fit()>"

    @property
    def formula(self) -> str | None:
        """The formula, or ``None`` for a model given as arrays."""
        return self._sample.formula

    @property
    def endog(self) -> Array:
        """The response in the rows used, (N,)."""
        return _read_only(self._sample.endog)

    @property
    def exog(self) -> Array:
        """The design matrix, (N, p)."""
        return _read_only(self._sample.rows.exog)

    @property
    def groups(self) -> pd.Index:
        """The area of each row used."""
        return self._sample.areas[self._sample.codes]

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._sample.endog_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the design columns."""
        return list(self._sample.design.fixed.names)


def _read_only(values: Array) -> Array:
    return np.broadcast_to(values, values.shape)
