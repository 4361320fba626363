"""Splitting a formula into its parts, and reading R's spellings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from saeformula.errors import FormulaError

MAX_FORMULA_LENGTH = 20_000
MAX_NESTING = 30

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    |(?P<name>(?:[\w.]|[^\x00-\x7f\s])+)
    |(?P<symbol>%in%|\*\*|\|\||[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_EXAMPLE = "Write it as 'y ~ x1 + x2 | area'."


@dataclass(frozen=True)
class Token:
    """A word or sign of a formula. ``depth`` counts the brackets around it."""

    kind: str
    text: str
    depth: int

    @property
    def name(self) -> str | None:
        """The column that this token could name."""
        return {"name": self.text, "quoted": self.text[1:-1]}.get(self.kind)


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of ``response ~ terms + offset(z) + (1 + slopes | area)``, as text."""

    text: str
    response: str
    terms: str
    offset: str | None
    slopes: str | None
    area: tuple[str, ...]


def tokenize(text: str) -> list[Token]:
    """Cut ``text`` into tokens, checking its length, its quotes and its brackets."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Write 'y ~ . | area' to use every column."
        )
    tokens, awaited = list[Token](), list[str]()
    for match in _TOKEN.finditer(text):
        word = match[0]
        if word in ("`", "'", '"'):
            raise FormulaError(f"The formula opens a quote {word} and does not close it.")
        if word in _CLOSER.values() and (not awaited or awaited.pop() != word):
            raise FormulaError(f"The formula has a {word!r} that closes nothing. Remove it.")
        tokens.append(Token(str(match.lastgroup), word, len(awaited)))
        if word in _CLOSER:
            awaited.append(_CLOSER[word])
            if len(awaited) > MAX_NESTING:
                raise FormulaError(
                    f"The formula nests brackets deeper than the limit of {MAX_NESTING}. "
                    "Compute the term as a column first."
                )
    if awaited:
        raise FormulaError(f"The formula lacks a closing {awaited[-1]!r}. Add it.")
    return tokens


def _join(tokens: Iterable[Token]) -> str:
    return "".join(token.text for token in tokens).strip()


def _split(text: str, separators: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the pieces between separators outside brackets, each with the one before it."""
    before, piece = "", list[Token]()
    for token in tokenize(text):
        if token.depth == 0 and token.text in separators:
            yield before, _join(piece)
            before, piece = token.text, []
        else:
            piece.append(token)
    yield before, _join(piece)


def _pieces(text: str, *separators: str) -> list[str]:
    return [piece for _, piece in _split(text, separators)]


def _inside(text: str, opener: str) -> str | None:
    """Return x if the whole of ``text`` is ``opener(x)``."""
    outer = [token.text for token in tokenize(text) if token.depth == 0 and token.kind != "space"]
    return text[text.index("(") + 1 : -1] if "".join(outer) == opener + "()" else None


def parse_formula(formula: str) -> ParsedFormula:
    """Split a formula. ``'y | area'``, with no ``~``, has an intercept alone."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be a string, not {type(formula).__name__}. {_EXAMPLE}"
        )
    sides = _pieces(formula, "~")
    if len(sides) == 1 and len(bare := _pieces(formula, "|")) == 2 and bare[0]:
        sides = [bare[0], f"1 | {bare[1]}"]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula {formula!r} needs a response, one ~ and terms. {_EXAMPLE}")
    fixed, *areas = _pieces(sides[1], "|", "||")
    terms, offsets, slopes = [], [], None
    for sign, term in _split(fixed, ("+", "-")):
        random = _pieces(_inside(term, "") or "", "|", "||")
        if (offset := _inside(term, "offset")) is not None:
            offsets.append(f"{sign or '+'}({offset})")
        elif len(random) > 1:
            if any(token.text == "||" for token in tokenize(term)):
                raise FormulaError(
                    f"Uncorrelated random effects, {term}, are not supported. Write | for ||."
                )
            slopes = None if random[0] == "1" else random[0]
            areas.extend(random[1:])
        elif term or sign:
            terms.append(f"{sign} {term}")
    if len(areas) > 1:
        raise FormulaError(
            f"The formula {formula!r} has several grouping factors, and the models take one. "
            "Keep one, or name an area by two columns as '| state:county'."
        )
    return ParsedFormula(
        text=formula,
        response=sides[0],
        terms=" ".join(terms).strip().removeprefix("+").strip() or "1",
        offset=" ".join(offsets).removeprefix("+") or None,
        slopes=slopes,
        area=_area_columns(areas[0]) if areas else (),
    )


def _area_columns(text: str) -> tuple[str, ...]:
    names = []
    for piece in _pieces(text, ":"):
        for wrapper in ("C", "factor", "as.factor"):
            piece = (_inside(piece, wrapper) or piece).strip()
        tokens = tokenize(piece)
        if len(tokens) != 1 or tokens[0].name is None:
            raise FormulaError(
                f"After | comes the area: one column, or two as 'state:county', not {text!r}. "
                "Put a name with spaces in backticks."
            )
        names.append(tokens[0].name)
    return tuple(names)


def mentioned_names(text: str) -> list[str]:
    """Return every word of ``text`` that could name a column."""
    return [token.name for token in tokenize(text) if token.name is not None]


def expand_dot(terms: str, columns: Iterable[object]) -> str:
    """Replace R's ``.`` by the sum of ``columns``."""
    tokens = tokenize(terms)
    if all(token.text != "." for token in tokens):
        return terms
    everything = "(" + (" + ".join(f"`{name}`" for name in columns) or "1") + ")"
    return "".join(everything if token.text == "." else token.text for token in tokens)


def most_terms(code: str) -> float:
    """Bound the number of terms that ``code`` expands to, without expanding it."""
    summands = _pieces(code, "+", "-")
    if len(summands) > 1:
        return sum(most_terms(piece) for piece in summands if piece)
    for operator in ("*", ":", "/"):
        pieces = _pieces(code, operator)
        if len(pieces) > 1:
            extra = 1.0 if operator == "*" else 0.0
            return math.prod(most_terms(piece) + extra for piece in pieces) - extra
    base, *powers = _pieces(code, "**")
    inner = _inside(base, "")
    size = 1.0 if inner is None else most_terms(inner)
    for power in powers:
        order = min(int(power), 40) if power.isdigit() else 1
        size = min(size, 1e6) ** order / math.factorial(min(order, 3))
    return size
