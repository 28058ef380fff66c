"""Knows the rows of totals that spreadsheets and reports add to their data."""

import math
import re
from collections.abc import Iterable

TOTAL = (
    r"(?:grand |sub[- ]?)?totals?|sum|summary|totale|totaal|totalt|total général|sous-total|somme"
    r"|suma|summa|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|razem|toplam|итого|всего"
    r"|合计|合計|总计|總計|総計|小计|小計|합계"
)
STATISTIC = r"average|avg|mean|median|count|min(?:imum)?|max(?:imum)?|overall|all"
ROW_COUNT = r"\d[\d,]* (?:rows?|records?)(?: \w+)?"
PLAIN_LABEL = re.compile(rf"\W*(?:{TOTAL}|{ROW_COUNT})\W*", re.I)
# "Total Energies" and "Max" may well be data, so these count only in a row with gaps.
LOOSE_LABEL = re.compile(rf"\W*(?:(?:{TOTAL})\b.*|.*\s(?:{TOTAL})|{STATISTIC})\W*", re.I)
LONGEST_LABEL = 60
AMOUNT = re.compile(r"[^\w-]*(-?\d[\d\s.,']*)\W*")


def is_plain_label(cell: str) -> bool:
    return len(cell) <= LONGEST_LABEL and bool(PLAIN_LABEL.fullmatch(cell))


def label(cells: list[str], key_column: int, has_gaps: bool) -> str | None:
    """The key or the first text of the row, if it is a word such as "Total"."""
    first_text = next(filter(str.strip, cells), "")
    for cell in dict.fromkeys([*cells[key_column : key_column + 1], first_text]):
        if is_plain_label(cell):
            return cell
        if has_gaps and len(cell) <= LONGEST_LABEL and LOOSE_LABEL.fullmatch(cell):
            return cell
    return None


def adds_up(last: list[str], above: Iterable[list[str]], key_column: int) -> bool:
    """Whether a number in the last row is the sum of its column, whatever the row is called."""
    totals = {column: _amount(cell) for column, cell in enumerate(last) if column != key_column}
    sums = {column: 0.0 for column, total in totals.items() if total}
    terms = dict.fromkeys(sums, 0)
    for cells in above if sums else ():
        for column in sums:
            if column < len(cells) and (amount := _amount(cells[column])):
                sums[column] += amount
                terms[column] += 1
    return any(terms[each] > 1 and math.isclose(sums[each], totals[each]) for each in sums)


def _amount(cell: str) -> float:
    """0 for anything else. The last mark is the decimal one, unless three digits follow it."""
    if len(cell) > LONGEST_LABEL or not (found := AMOUNT.fullmatch(cell)):
        return 0
    *groups, last = re.findall(r"-?\d+", found[1])
    return float("".join(groups) + ("." if groups and len(last) != 3 else "") + last)
