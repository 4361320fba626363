"""Plans that tell whether a method resamples, which its name does not."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from saeformula.errors import OptionError
from saeformula.uncertainty.resampling import Plan


@dataclass(frozen=True)
class WatchedPlan(Plan):
    """A plan that notes in ``runs`` the size of each resampling that it is used for."""

    runs: list[int] = field(default_factory=list, compare=False)

    def chunks(self, *arguments: Any, **options: Any) -> Any:
        self.runs.append(self.n_boot)
        return super().chunks(*arguments, **options)


class _EmptyPlan(Plan):
    def chunks(self, *arguments: Any, **options: Any) -> Any:
        raise OptionError("This plan has no replicates.")


# A method that is given this plan either has a closed form, or raises an OptionError at once.
NO_REPLICATES = _EmptyPlan.create(n_boot=2, rng=0, progress=False)
