"""Tells the rows of a text file that are not data: further headings under the header, and totals at the foot.

A real row must never be taken for one, so a telling word is not enough. The columns have to bear it out.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hulacli.data.cells.amounts import amounts_in, read_amounts
from hulacli.data.cells.spelling import DASHES, MISSING_MARKS, folded, looks_like_number
from hulacli.numerics.arrays import Array

Cells = Sequence[str]

MOST_MARGIN_ROWS = 8
# What a workbook's cell reads as if it has a formula that no program has worked out.
UNSAVED = "#formula with no saved value"

_BLANKS = {"", *DASHES, "?", "none", UNSAVED, *MISSING_MARKS}
_NO_ANSWER = re.compile(r"unknown|missing|refused|(don.?t|do not) know|dk|n\.a\.|no answer|not \w+|#.*[!?]")
_DATE = re.compile(r"\d+[-/.:]\d+[-/.:]\d+")
_SUMS = (
    r"(?:grand |sub-? ?|column |overall )?totals?|sums?|total g[eé]n[eé]ral|total geral|tota(?:le|les|al|ux|lt|is)|"
    r"totale (?:generale|complessivo)|eindtotaal|somm[ea]|som|soma|suma|summa|summe|gesamt(?:summe|ergebnis)?|"
    r"insgesamt|ergebnis|i alt|yhteensä|razem|ogółem|celkem|spolu|összesen|ukupno|(?:genel )?toplam|jumlah|"
    r"tổng(?: cộng)?|σύνολο|итого?|общий итог|всего|сумма|разом|всього|合計|合计|总计|總計|総計|計|합계|총계|รวม|कुल|"
    r"المجموع|الإجمالي|סה\"כ|σ|∑"
)
_MEANS = (
    r"(?:grand |overall )?(?:means?|averages?)|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde?|"
    r"medelvärde|gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr|átlag|ortalama|среднее|平均值?|평균"
)
_OTHERS = r"all|overall|count|n|min(?:imum)?|max(?:imum)?|median|sd|st(?:d|andard)?\.? ?(?:dev(?:iation)?)?"
_LABEL = re.compile(rf"[^\w=@]*(?:(?P<sum>{_SUMS})|(?P<mean>{_MEANS})|(?P<other>{_OTHERS}))(?:[.: *]*| ?[(:].*)")
_PHRASE = re.compile(r"(?:grand )?(?:total|sum|summe) .*|.* total")
# With fewer terms, a row can equal the sum of those above it by chance.
_ENOUGH_TERMS = 4


def _blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def _are_values(cells: Cells) -> list[bool]:
    """Which are numbers, in any dress, or dates."""
    plain = [looks_like_number(cell) or bool(_DATE.match(cell)) for cell in cells]
    return plain if all(plain) else (amounts_in(list(cells)).valid | plain).tolist()


def _column(rows: Sequence[Cells], position: int) -> list[str]:
    return [row[position] if position < len(row) else "" for row in rows]


def extra_headings(rows: Sequence[Cells], missing_codes: Iterable[str]) -> int:
    """How many of the first rows under the header hold question texts, import ids or units."""
    top = rows[:MOST_MARGIN_ROWS]
    known = max((n for n, row in enumerate(top, 1) if any(cell.startswith('{"ImportId"') for cell in row)), default=0)
    wordy = known
    while wordy < len(top) and not any(map(looks_like_number, top[wordy])) and not any(_are_values(top[wordy])):
        wordy += 1
    if wordy == known:
        return known
    body, codes = rows[wordy:], set(map(folded, missing_codes))
    columns = [
        [folded(cell) for cell in _column(body, position) if not _blank(cell)] for position in range(max(map(len, top)))
    ]
    numeric = [bool(cells) and np.mean(_are_values(cells[:30])) > 0.8 for cells in columns]
    for count, row in enumerate(top[known:wordy], known):
        words = {position: folded(cell) for position, cell in enumerate(row) if not _blank(cell)}
        odd = [at for at, word in words.items() if numeric[at] and word not in codes and not _NO_ANSWER.fullmatch(word)]
        familiar = any(word in columns[position] for position, word in words.items())
        # One word in one column of numbers may be a slip in a real row, whose other cells are names and ids.
        categories = any(not numeric[at] and 2 * len(set(columns[at])) <= len(columns[at]) > 0 for at in words)
        if familiar or not odd or not (len(odd) > 1 or len(odd) == len(words) or categories):
            return count
    return wordy


@dataclass
class _Tally:
    """A column above the foot. Its sums are kept by both decimal marks, since they only have to be recognised."""

    sought: set[str]
    seen: set[str] = field(default_factory=set)
    rows: int = 0
    words: int = 0
    numbers: int = 0
    terms: int = 0
    sums: Array = field(default_factory=lambda: np.zeros(2))
    low: float = np.inf
    high: float = -np.inf

    def add(self, column: pa.Array) -> None:
        cells, times = pc.value_counts(column.drop_null()).flatten()
        amounts, times = read_amounts(cells), times.to_numpy()
        valid = amounts.valid
        words = pc.utf8_lower(pc.utf8_trim_whitespace(cells)).filter(~valid)
        self.seen |= set(words.filter(pc.is_in(words, pa.array(self.sought, pa.string()))).to_pylist())
        self.words += int(times[~valid][~pc.is_in(words, pa.array(_BLANKS)).to_numpy(False)].sum())
        self.rows += len(column)
        self.numbers += int(times[valid].sum())
        self.terms += int(times[abs(amounts.either) > 0].sum())
        self.sums += amounts.readings[:, valid] @ times[valid]
        self.low = amounts.either[valid].min(initial=self.low)
        self.high = amounts.either[valid].max(initial=self.high)

    def statistics(self, readings: Iterable[float]) -> set[str]:
        """What a cell could be that has one of these values, allowing for its rounding."""
        found = set()
        for value, total in itertools.product(readings, self.sums):
            decimals = len(np.format_float_positional(value).partition(".")[2])
            slack = 1e-3 * abs(value) + (0.5 * 10.0**-decimals if decimals or abs(value) >= 100 else 0)
            known = {"sum": total, "mean": total / max(self.numbers, 1), "count": self.numbers + self.words}
            found |= {name for name, expected in known.items() if abs(value - expected) <= slack}
        return found


def _label(row: Cells) -> tuple[int, str] | None:
    """The position of a word such as Total, and the statistic that it names."""
    for position, cell in enumerate(row):
        if not _blank(cell) and not looks_like_number(cell):
            if found := _LABEL.fullmatch(folded(cell)):
                return position, str(found.lastgroup)
            if _PHRASE.fullmatch(folded(cell)):
                return position, "sum"
    return None


def names_a_sum(cell: str) -> bool:
    return _label([cell]) == (0, "sum")


def _is_note(row: Cells) -> bool:
    return sum(map(bool, row)) == 1 and bool(row[0]) and not looks_like_number(row[0])


def could_be_sums(row: Cells, some_above: Sequence[Cells]) -> bool:
    """A quick test of a row without a label, which spares an ordinary file from being added up."""
    telling = any(not cell and all(_column(some_above, position)) for position, cell in enumerate(row))
    for position, cell in enumerate(row):
        if _blank(cell):
            continue
        if not re.search(r"\d", cell):
            return False
        amounts = amounts_in([cell, *_column(some_above, position)])
        if not amounts.valid[0]:
            return False
        largest, above = np.fmax(*amounts.values.values())[0], np.fmin(*amounts.values.values())[1:][amounts.valid[1:]]
        if not (above < 0).any():
            if largest < 0.99 * above.sum():
                return False
            telling |= bool(above.any())
    return telling


def _could_be_summary(row: Cells, some_above: Sequence[Cells]) -> bool:
    """A label that is one of its column's usual values, as N is beside Y, counts for nothing."""
    if not (label := _label(row)):
        return False
    usual = row[label[0]] in _column(some_above, label[0])
    return not usual or could_be_sums(["-" if at == label[0] else cell for at, cell in enumerate(row)], some_above)


def _is_summary(row: Cells, tallies: Sequence[_Tally], some_above: Sequence[Cells]) -> bool:
    label, amounts = _label(row), amounts_in(list(row))
    gaps = any(_blank(cell) and not any(map(_blank, _column(some_above, at))) for at, cell in enumerate(row))
    named, sums, agree, differ = label[1] if label else "sum", 0, 0, 0
    for position in np.flatnonzero(amounts.valid).tolist():
        tally, value = tallies[position], amounts.either[position]
        found = tally.statistics(each[position] for each in amounts.values.values())
        sums += "sum" in found and tally.terms >= _ENOUGH_TERMS and value != 0
        if named == "mean":
            agree += "mean" in found and tally.low < tally.high and (gaps or tally.numbers >= _ENOUGH_TERMS)
        else:  # a total that was not brought up to date is at least beyond every term
            agree += ("sum" in found or (gaps and value > 2 * tally.high > 0)) and tally.terms > 1
        differ += not found and not (gaps and label and value > 2 * tally.high > 0)
    if not differ and sums >= (1 if gaps else 2):
        return True
    if not label or row[label[0]].lower() in tallies[label[0]].seen:
        return False
    others = [cell for cell, valid in zip(row, amounts.valid) if not (valid or _blank(cell) or _label([cell]))]
    own, leads = tallies[label[0]], not any(row[: label[0]])
    among_numbers = leads and named != "other" and not own.words and (own.numbers > 0 or gaps)
    empty = gaps and named == "sum" and not amounts.valid.any()
    by_chance = named != "mean" and agree == 1 and not (gaps or sums)
    borne_out = agree > differ and not by_chance
    return (among_numbers and named == "sum") or (not others and (among_numbers or empty or borne_out))


@dataclass(frozen=True)
class Foot:
    """How many last `rows` are not data. The `doubtful`, by position, have a total's label but do not add up."""

    rows: int = 0
    doubtful: Sequence[int] = ()


def find_foot(
    last: Sequence[Cells], sample: Sequence[Cells], width: int, above: Callable[[int], Iterable[Sequence[pa.Array]]]
) -> Foot:
    """`last` are the file's last rows and `sample` others. `above(n)` reads all the columns but for the last n rows."""
    last = [[*row, *[""] * width][:width] for row in last]
    start = len(last)
    while start and (
        _could_be_summary(last[start - 1], [*sample, *last[: start - 1]]) or (width > 2 and _is_note(last[start - 1]))
    ):
        start -= 1
    if start and width > 1 and could_be_sums(last[start - 1], [*sample, *last[: start - 1]]):
        start -= 1
    elif width < 2 or not any(map(_label, last[start:])):
        return Foot()
    tallies = [_Tally({row[position].lower() for row in last[start:]}) for position in range(width)]
    for batch in above(len(last) - start):
        for tally, column in zip(tallies, batch):
            tally.add(column)
    doubtful: list[int] = []
    for position, row in enumerate(last[start:], start):
        if tallies[0].rows and _is_summary(row, tallies, [*sample, *last[:position]]):
            below = last[position + 1 :]
            if not any(
                each[at].lower() in tallies[at].seen for each in below for at, _ in filter(None, [_label(each)])
            ):
                return Foot(len(last) - position, doubtful)
        label = _label(row)
        if label and label[1] != "other" and row[label[0]].lower() not in tallies[label[0]].seen:
            doubtful.append(position)
        for tally, cell in zip(tallies, row):
            tally.add(pa.array([cell]))
    return Foot(0, doubtful)
