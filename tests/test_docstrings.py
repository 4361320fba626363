"""Every public callable explains its parameters, and has an example that gives what it shows."""

import contextlib
import doctest
import inspect
import pkgutil
import re

import pandas as pd
import pytest

import saeformula as sae
from tests.support import ROOT, quiet

pytestmark = quiet


def public():
    """Return the functions and classes that the package exports, or its reference page lists."""
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    found = [pkgutil.resolve_name(name) for name in listed]
    found += [getattr(m, name) for m in (sae, sae.datasets, sae.rsae) for name in m.__all__]
    return {
        one.__qualname__ if inspect.isclass(one) else f"{one.__module__}.{one.__qualname__}": one
        for one in found
        if callable(one) and not (inspect.isclass(one) and issubclass(one, Exception))
    }


PUBLIC = public()


def is_called(one):
    """Users call the functions and build the models. They only receive the other classes."""
    return not inspect.isclass(one) or hasattr(one, "from_formula")


def methods(kind):
    """Return the public methods of ``kind``, less those that another public class explains."""
    if not inspect.isclass(kind):
        return []
    others = [base for base in kind.__mro__[1:] if base in PUBLIC.values()]
    return [
        method
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_") and all(getattr(o, name, None) is not method for o in others)
    ]


def unexplained(function):
    """Return the parameters that head no entry of the docstring's Parameters."""
    section = re.search(
        r"^ *Parameters\n *-+\n(.*?)(?=^ *\w+\n *---|\Z)", inspect.getdoc(function), re.S | re.M
    )
    heads = re.findall(r"^(\S.*?)(?: :.*)?$", section[1], re.M) if section else []
    explained = {"self", *re.findall(r"\w+", " ".join(heads))}
    return [name for name in inspect.signature(function).parameters if name not in explained]


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_are_explained(name):
    one = PUBLIC[name]
    missing = {f.__name__: unexplained(f) for f in [one] * is_called(one) + methods(one)}
    assert not {function: names for function, names in missing.items() if names}


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_give_what_they_show(name, tmp_path):
    """A method's example carries on from that of its class."""
    one, flags = PUBLIC[name], doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=flags), []

    def run(member, names):
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(member), names, name, None, 0)
        if not test.examples:
            report.append(f"{member.__qualname__} has no example.\n")
        runner.run(test, out=report.append, clear_globs=False)
        return test.globs

    with contextlib.chdir(tmp_path), pd.option_context("display.width", 100):
        if is_called(one) or methods(one):
            names = run(one, {"sae": sae})
        for method in methods(one):
            run(method, names)
    assert not report, "".join(report)
