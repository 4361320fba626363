"""A Griffe extension, for the docstrings that it would otherwise misread."""

import inspect
import pkgutil
import re

import griffe

_SHARED_ENTRY = re.compile(r"^(\*{0,2}\w+(?:, \*{0,2}\w+)+)((?: : .*)?(?:\n    .*)+)", re.MULTILINE)


def _one_entry_each(text):
    """Repeat an entry for each of its parameters, or all would show the first one's default."""
    return _SHARED_ENTRY.sub(lambda x: "\n".join(name + x[2] for name in x[1].split(", ")), text)


class Docstrings(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        """A model class builds its constructor's docstring at run time."""
        if "from_formula" in cls.members and cls.docstring:
            cls.docstring.value = _one_entry_each(inspect.getdoc(pkgutil.resolve_name(cls.path)))

    def on_function_instance(self, *, func, **_):
        if func.docstring:
            func.docstring.value = _one_entry_each(func.docstring.value)
