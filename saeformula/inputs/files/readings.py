"""Choosing a column's type from its evidence: numbers, codes, truth values, dates or text."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

from saeformula.errors import DataError
from saeformula.inputs.files.cells import CURRENCIES, GROUP, MISSING, Evidence, Reading

_DRESS = {
    "flag": "The flags were dropped, and the numbers kept.",
    "bracket": "Brackets were read as marking a doubtful value, and not as a minus.",
    "bound": "It was read as the bound of an open class, so the true value may lie beyond it.",
    "trailing minus": "A dash after a number was read as a minus.",
}


def _twins(evidence: Evidence) -> tuple[str, str] | None:
    """Find two cells such as 11.1 and 11.10, which as numbers would be one."""
    cells = set() if "not numbering" in evidence else evidence.numbering
    padded = (cell for cell in cells if cell.endswith("0") and cell.rstrip("0") in cells)
    cell = min(padded, default=None)
    return None if cell is None else (cell.rstrip("0"), cell)


def _mixed_units(evidence: Evidence) -> list[str]:
    """Return two cells that are not in one unit, if there are any."""
    for units in (("%", "not %"), CURRENCIES):
        if len(cells := [evidence.first[unit] for unit in units if unit in evidence]) > 1:
            return cells[:2]
    return []


def _decimals(evidence: Evidence) -> list[str]:
    """Return the decimal marks under which every written cell is a number, and none a code."""
    if "written" not in evidence:
        return list(GROUP) if "float" in evidence or "mark" not in evidence else []
    if "leading zero" in evidence or _mixed_units(evidence) or _twins(evidence):
        return []
    return [mark for mark in GROUP if f"not {mark}" not in evidence]


def _only_dots_group(evidence: Evidence) -> bool:
    """Tell whether cells such as 10.100.200 are all that speaks for a decimal comma."""
    return _decimals(evidence) == [","] and "not digits and dots" not in evidence


def marks_shown(columns: Iterable[Evidence]) -> set[str]:
    """Return the decimal marks that some column leaves no doubt of."""
    sure = [(_decimals(column), _only_dots_group(column)) for column in columns]
    shown = {marks[0] for marks, weak in sure if len(marks) == 1 and not weak}
    return shown or {"," for _, weak in sure if weak}


@dataclass(frozen=True)
class Rules:
    """What the file and the caller say about every column."""

    sep: str | None
    decimal: str | None
    na_values: Collection[str]

    def verbatim(self) -> Reading:
        """Return the reading that keeps cells as they are written."""
        return Reading("text", missing=frozenset(["", *self.na_values]))

    def choose(
        self,
        name: str,
        evidence: Evidence,
        shown: Callable[[], set[str]],
        notes: list[str],
        *,
        stored_as_text: bool = False,
    ) -> Reading:
        """Choose a reading, and add what is doubtful in it to ``notes``.

        ``shown`` gives the decimal marks of the whole table, which may take a pass over it.
        """
        codes = f"Pass as_text=[{name!r}] to confirm that, or convert it with pd.to_numeric."
        decimals = _decimals(evidence)
        if decimals and stored_as_text and "written" in evidence:
            if "not digits and dots" not in evidence and "mark" not in evidence:
                notes.append(f"Column {name!r} is stored as text, so it was kept as codes. {codes}")
                return self.text(name, evidence, notes)
        elif twins := "leading zero" not in evidence and _twins(evidence):
            notes.append(
                f"Column {name!r} has both {twins[0]} and {twins[1]}, so it was kept as codes. "
                f"{codes}"
            )
            return self.text(name, evidence, notes)
        decimal = self.decimal or next(iter(decimals), None)
        has_marks = "." in evidence or "," in evidence
        if self.decimal is None and len(decimals) == 2 and has_marks:
            decimal = self._settle_decimal(name, evidence, shown(), notes)
        elif self.decimal is None and _only_dots_group(evidence) and shown() == {"."}:
            return self.text(name, evidence, notes)
        if decimal in decimals:
            return self._numbers(name, evidence, decimal if has_marks else None, notes)
        if "written" in evidence and "float" not in evidence:
            if "not truth" not in evidence:
                return Reading("boolean" if "gap" in evidence else "bool")
            if len(evidence.dates) == 2 and "day or month" in evidence:
                notes.append(
                    f"Column {name!r} was left as text, since {evidence.first['day or month']} may "
                    "have the day or the month first. Convert it with "
                    "pd.to_datetime(..., dayfirst=...)."
                )
            elif evidence.dates:
                return Reading("date", evidence.dates[0])
        self._note_if_nearly_numbers(name, evidence, notes)
        return self.text(name, evidence, notes)

    def _settle_decimal(
        self, name: str, evidence: Evidence, shown: set[str], notes: list[str]
    ) -> str:
        """Choose the mark of a column such as 1.234 from the others, or from the separator."""
        if len(shown) == 1:
            return next(iter(shown))
        if self.sep in (",", " ") and "," not in evidence:
            return "."
        example = evidence.first.get(".") or evidence.first[","]
        doubt = f"Column {name!r} has {example}, which may be a fraction or a number of thousands."
        if self.sep != "," or shown:
            raise DataError(f"{doubt} Pass decimal='.' or decimal=','.")
        notes.append(
            f"{doubt} It was read as thousands; pass decimal='.' to confirm that, or decimal=','."
        )
        return "."

    def _numbers(
        self, name: str, evidence: Evidence, decimal: str | None, notes: list[str]
    ) -> Reading:
        fractions = ("float", "exponent", str(decimal))
        kind = "float"
        if "written" in evidence and not any(trait in evidence for trait in fractions):
            if "gap" not in evidence and "19 digits" not in evidence:
                kind = "int"
            elif "16 digits" in evidence:
                # A float could not hold them exactly.
                return self.text(name, evidence, notes)
        if "mark" in evidence:
            notes.append(
                f"Column {name!r} has {evidence.first['mark']}, which was read as missing. Pass "
                f"na_values={list(evidence.marks)} to confirm that; if it means zero, use "
                "fillna(0)."
            )
        minus = "trailing minus" in evidence
        for trait, meaning in _DRESS.items():
            if trait in evidence and not (trait == "bound" and minus):
                notes.append(
                    f"Column {name!r} has {evidence.first[trait]}. {meaning} Pass "
                    f"as_text=[{name!r}] to see the cells as they are written."
                )
        return Reading(kind, decimal, minus)

    def _note_if_nearly_numbers(self, name: str, evidence: Evidence, notes: list[str]) -> None:
        if "written" not in evidence or "leading zero" in evidence:
            return
        mark = self.decimal or min(GROUP, key=evidence.n_misfits.__getitem__)
        odd = evidence.first.get(f"not {mark}") or " and ".join(_mixed_units(evidence))
        if _decimals(evidence) or 2 * evidence.n_misfits[mark] < evidence.n_cells:
            notes.append(
                f"Column {name!r} is mostly numbers, but was left as text because of {odd}. "
                "Correct that or decimal=, list it in na_values= if it means missing, or pass "
                f"as_text=[{name!r}] for codes."
            )

    def text(self, name: str, evidence: Evidence, notes: list[str]) -> Reading:
        """Return the reading as text in which NA and its like are missing."""
        missing = MISSING | set(self.na_values)
        is_code = "written" in evidence and "not two letters" not in evidence
        if is_code and "NA" in evidence and "NA" not in self.na_values:
            missing -= {"NA"}
            notes.append(
                f"Column {name!r} holds two-letter codes, so {evidence.first['NA']} was kept as "
                f"one. Pass as_text=[{name!r}] to confirm that, or na_values=['NA']."
            )
        return Reading("text", missing=missing)

    def labels(self, name: str, evidence: Evidence, notes: list[str]) -> Reading:
        """Return the reading as text that is missing wherever `choose` would leave a gap."""
        if "written" in evidence and _decimals(evidence):
            return Reading("text", marks=True)
        return self.text(name, evidence, notes)
