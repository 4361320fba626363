"""Arguments that a function does not take, and what to use in their place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import Signature, signature
from typing import Any, ParamSpec, TypeVar

from saeformula.errors import OptionError, first_few
from saeformula.inputs import frames

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_NO_TUNING = "The search needs no tuning, and warns if it fails: leave it out."
_IN_MODELS = {
    "vc_formula": "Write each further random term in the formula, as in 'y ~ x + (1 | g) | area'.",
    "random": "Write the random terms in the formula, as in 'y ~ x + (1 + x | area)'.",
    "offset": "Write it in the formula, as in 'y ~ x + offset(z) | area'.",
    "exposure": "Pass it as size=.",
    "drop_cols": "Leave those terms out of the formula.",
    "exog": "Pass the table first, without a name, or as means= or census=.",
    "cov_type": "The errors are the model's. For others see mse('nonparametric').",
    **dict.fromkeys(("maxiter", "disp", "start_params", "tol", "full_output"), _NO_TUNING),
}


class UnknownArgumentError(OptionError, TypeError):
    """A function was given an argument that it does not take."""


def bind(
    known: Signature,
    name: str,
    arguments: tuple[Any, ...],
    options: Any,
    instead: Mapping[str, str] = _IN_MODELS,
) -> dict[str, Any]:
    """Name the arguments that were given, and for one that ``known`` lacks say what to use."""
    names = [one for one in known.parameters if one not in ("self", "cls")]
    for unknown in (one for one in options if one not in names):
        remedy = instead.get(unknown) or frames.suggest(unknown, names).strip()
        raise UnknownArgumentError(
            f"{name} has no argument {unknown!r}. {remedy or f'It takes {first_few(names, 25)}.'}"
        )
    try:
        return dict(known.bind(*arguments, **options).arguments)
    except TypeError as error:
        advice = "Give the options by name. " if "positional" in str(error) else ""
        raise UnknownArgumentError(
            f"{name}: {error}. {advice}It takes {first_few(names, 25)}."
        ) from None


def advising(
    **instead: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Make a function answer an unknown argument with its remedy here, or with a likely name."""

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        known = signature(function)

        @wraps(function)
        def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            bind(known, function.__name__, arguments, options, instead)
            return function(*arguments, **options)

        return checked

    return decorate
