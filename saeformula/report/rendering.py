"""A statsmodels ``Summary`` whose labels stay text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_TEXT_WIDTH = 78
_LATEX = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
}
# pdfLaTeX knows accented letters, but not the signs of mathematics.
_SIGNS = (
    "≥geq ≤leq ≧geq ≦leq ≠neq ≈approx ≡equiv ∼sim ∞infty √surd ∑sum ∏prod ∈in ∩cap ∪cup ∂partial "
    "∇nabla ∝propto →rightarrow ←leftarrow ↔leftrightarrow ⇒Rightarrow ′prime ≪ll ≫gg αalpha βbeta "
    "γgamma δdelta εvarepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu ξxi πpi ρrho "
    "ςvarsigma σsigma τtau υupsilon φvarphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi "
    "ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_LATEX |= {entry[0]: rf"\ensuremath{{\{entry[1:]}}}" for entry in _SIGNS.split()}
_LATEX |= {sign: rf"\textsubscript{{{k}}}" for k, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_LATEX |= {sign: rf"\textsuperscript{{{k}}}" for k, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_LATEX |= {"−": r"\ensuremath{-}", "\u202f": r"\,", "\u2009": r"\,"}


@dataclass(frozen=True)
class Table:
    """Cells as text. ``align`` has an ``l`` or ``r`` for each column, or is ``lp`` for prose."""

    header: list[str] | None
    rows: list[list[str]]
    align: str

    @property
    def lines(self) -> list[list[str]]:
        """The header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else self.rows

    @property
    def widths(self) -> list[int]:
        """The width of each column on a terminal."""
        return [max(map(text_width, column)) for column in zip(*self.lines, strict=True)]

    def as_html(self) -> str:
        """Return the table as HTML."""
        sides = ["right" if side == "r" else "left" for side in self.align]

        def row(cells: list[str], tag: str) -> str:
            inner = (
                f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(inner)}</tr>"

        head = [row(self.header, "th")] if self.header else []
        body = [row(cells, "td") for cells in self.rows]
        return "\n".join(['<table class="simpletable">', *head, *body, "</table>"])


def text_width(text: str) -> int:
    """Count the places that text takes on a terminal, where Japanese signs take two."""
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(bool(unicodedata.combining(sign)) for sign in text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in unicodedata.normalize("NFC", text))


def _inert(text: str) -> str:
    """Keep a spreadsheet from reading a label as a formula."""
    is_number = re.fullmatch(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)", text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) and not is_number else text


def _csv(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, cells) for cells in rows)
    return text.getvalue()


class _EscapedTable(SimpleTable):
    """One of a summary's ``tables``. statsmodels' own would pass a label on as markup."""

    def __init__(self, table: Table) -> None:
        super().__init__(table.rows, table.header)
        self._source = table

    def as_html(self) -> str:
        return self._source.as_html()

    def as_latex_tabular(self, center: bool = True) -> str:
        table = self._source
        body = [" & ".join(map(_latex, cells)) + r" \\" for cells in table.lines]
        if table.align == "lp" and table.header:
            body[0] = rf"\multicolumn{{2}}{{l}}{{{_latex(table.header[0])}}} \\"
        columns = table.align.replace("p", r"p{0.7\linewidth}")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", body[0]]
        lines += [r"\midrule"] * bool(table.header) + [*body[1:], r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        return _csv(self._source.lines)


class Report(Summary):
    """A title, a subtitle, tables and notes."""

    def __init__(
        self, title: str, subtitle: str, tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self.heading, self.subtitle, self.notes = title, subtitle, list(notes)
        self.parts = [table for table in tables if table.rows]
        self.tables = [_EscapedTable(table) for table in self.parts]

    def _all_notes(self) -> list[str]:
        # statsmodels' add_extra_txt stores its lines here.
        return self.notes + (self.extra_txt.split("\n") if self.extra_txt else [])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the report as plain text."""
        rigid = (table for table in self.parts if table.align != "lp")
        width = max([_TEXT_WIDTH, *(sum(t.widths) + 2 * len(t.align) - 2 for t in rigid)])
        heading = [self.heading, *textwrap.wrap(self.subtitle, width)]
        lines = [" " * ((width - text_width(line)) // 2) + line for line in heading]
        for table in self.parts:
            body = (_prose_lines if table.align == "lp" else _text_lines)(table, width)
            lines += ["=" * width, body[0], *["-" * width] * bool(table.header), *body[1:]]
        lines.append("=" * width)
        for number, note in enumerate(self._all_notes(), 1):
            lines += textwrap.wrap(f"[{number}] {note}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the report as HTML."""
        title, subtitle = html.escape(self.heading), html.escape(self.subtitle)
        lines = [f"<p><strong>{title}</strong><br><code>{subtitle}</code></p>"]
        lines += [table.as_html() for table in self.tables]
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._all_notes())
        return "\n".join([*lines, f"<ol>{notes}</ol>"])

    def as_latex(self) -> str:
        """Return the report as LaTeX. It needs the booktabs package."""
        lines = [r"\begin{center}", rf"\textbf{{{_latex(self.heading)}}}\par"]
        lines.append(rf"\texttt{{{_latex(self.subtitle)}}}\par\medskip")
        lines += [table.as_latex_tabular(center=False) + r"\par\medskip" for table in self.tables]
        lines.append(r"\end{center}")
        notes = enumerate(self._all_notes(), 1)
        return "\n".join(lines + [rf"\noindent {k}. {_latex(note)}\par" for k, note in notes])

    def as_csv(self) -> str:
        """Return the report as comma-separated text."""
        rows = [[self.heading], [self.subtitle]]
        for table in self.parts:
            rows += [[], *table.lines]
        rows += [[], *([note] for note in self._all_notes())]
        return _csv(rows)


def _prose_lines(table: Table, width: int) -> list[str]:
    indent = max(len(name) for name, _ in table.rows) + 2
    lines = (table.header or [])[:1]
    for name, text in table.rows:
        look = {"initial_indent": name.ljust(indent), "subsequent_indent": " " * indent}
        lines += textwrap.TextWrapper(width, break_on_hyphens=False, **look).wrap(text)  # type: ignore[arg-type]
    return lines


def _text_lines(table: Table, width: int) -> list[str]:
    widths = table.widths
    spare = width - sum(widths)
    gaps = [min(spare // (len(widths) - 1), 6)] * (len(widths) - 1)
    # The slack goes after the labels, so that figures line up at the right edge.
    after_labels = [k for k, side in enumerate(table.align) if side == "l"]
    share, remainder = divmod(spare - sum(gaps), len(after_labels))
    for k in after_labels:
        gaps[k] += share
    gaps[0] += remainder
    lines = []
    for cells in table.lines:
        line = ""
        for cell, size, side, gap in zip(cells, widths, table.align, [*gaps, 0], strict=True):
            padding = " " * (size - text_width(cell))
            line += (cell + padding if side == "l" else padding + cell) + " " * gap
        lines.append(line.rstrip())
    return lines
