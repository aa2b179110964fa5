"""Rows of means, deviations and totals, which sum other rows up and are not rows of the table themselves.

One is known by its label, by its formula in a workbook, or by its numbers.
"""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from tdopt.files.tables.grid import Grid, text_of
from tdopt.numerics.arrays import Array

#: Labels that mean nothing else.
_CERTAIN = re.compile(
    r"(?i)(?<![^\W_])((geo(metric)?\W?)?means?|averages?|avg|mittelwerte?|durchschnitt|moyenne|promedio|média|"
    r"gemiddelde|среднее|平均值?|st(an)?d(ard)?\W{0,2}(dev(iation)?|err(or)?)s?|stdevs?|s\.?e\.?m|stabw|"
    r"standardabweichung|[ée]cart.type|desviaci[oó]n|variance|(grand |sub)totals?|x̄)(?![^\W_])"
)
#: Labels that may also be a name, a category or someone's initials.
_DOUBTFUL = re.compile(
    r"(?i)\W*(s\.?d|s\.?e|std|cv|rsd|var|median[ae]?|media|mw|ave?|min(imum)?|max(imum)?|range|count|n|"
    r"total[ae]?s?|sum|summ[ae]|somm[ae]|suma|gesamt|итого|合[计計]|Σ|σ|ø)\W*"
)
_HEADING = re.compile(r"(?i)\b(summary|statistics|zusammenfassung)\b")
_DEVIATION = re.compile(r"(?i)s\.?[de]\.?|std\.?")
_LETTER, _DIGIT = re.compile(r"[^\W\d_eE]"), re.compile(r"\d")
#: A label with more words than this is a remark.
_MOST_WORDS = 5
#: In longer tables, some row would match the statistics of those above it by chance.
_MOST_COMPARED_ROWS = 1_000


def labelled_summaries(grid: Grid, numeric: Collection[int], spared: Collection[int]) -> dict[int, str]:
    """The label of each line that has that of a summary, or such a formula.

    The columns ``numeric`` should hold numbers. Those ``spared`` hold words that are no labels.
    """
    found: dict[int, str] = {}
    for index in range(max(len(cells) for _, cells in grid.rows)):
        if index in spared:
            continue
        column = grid.column(index)
        words = Counter(cell for cell in column if isinstance(cell, str) and _LETTER.search(cell))
        labels = _labels(words, len(column), index in numeric, leads=not index)
        rows = [row for row, cell in enumerate(column) if cell in labels] if labels else []
        # A word that is not known, right above the deviations and among numbered rows, says "mean".
        if rows and not index and not any(map(_CERTAIN.search, labels)) and _are_few(words, len(column)):
            above = [row - 1 for row in rows if row and _DEVIATION.fullmatch(text_of(column[row]))]
            rows += [row for row in above if column[row] in words and not _DIGIT.search(str(column[row]))]
        found |= {grid.rows[row][0]: text_of(column[row]) for row in rows}
    found |= {line: "a formula" for line, _ in grid.rows if line in grid.summaries}
    return dict(sorted(found.items()))


def summary_heading(grid: Grid, last: int) -> tuple[int, str] | None:
    """The line and text of a heading such as "Means" above the line ``last``: a row with nothing else."""
    for line, cells in grid.rows:
        texts = [cell for cell in cells if cell != "" and text_of(cell)] if line < last else []
        text = text_of(texts[0]) if len(texts) == 1 else ""
        if _is_short(text) and (_CERTAIN.search(text) or _HEADING.search(text)):
            return line, text
    return None


def group_means(grid: Grid, settings: Array, values: Array) -> list[int]:
    """The last line of each block of replicates, if in every block it equals the mean of the others."""
    starts = np.flatnonzero(np.r_[True, np.diff(settings, axis=0).any(axis=1)])
    lines = []
    for start, end in zip(starts, [*starts[1:], len(settings)], strict=True):
        above = values[start : end - 1]
        if len(above) < 2 or not np.nan_to_num(np.ptp(above, axis=0)).any():
            return []
        if not _agree(values[end - 1], above.mean(axis=0)):
            return []
        lines.append(grid.rows[end - 1][0])
    return lines if len(lines) > 2 else []


def _labels(words: Counter[str], size: int, is_numeric: bool, leads: bool) -> set[str]:
    """Those of a column's ``words`` that label a summary. The first column ``leads`` its rows."""
    short = list(filter(_is_short, words))
    certain = {word for word in short if _CERTAIN.search(word)}
    doubtful = {word for word in short if _DOUBTFUL.fullmatch(word)}
    if is_numeric:
        return certain | doubtful
    if not leads:
        # Among remarks, a label has no other words: "mean (n = 3)" is one, "average colour" is none.
        rest = {word: re.sub(r"(?i)\(.*\)|\b(of|s\.?d)\b", "", _CERTAIN.sub("", word)) for word in certain}
        certain = {word for word in certain if not re.search(r"[^\W\d_]{4}", rest[word])}
    stand_alone = (leads or len(doubtful) == len(words)) and _are_few(words, size)
    return certain | {word for word in doubtful if certain or (stand_alone and word.strip().lower() != "n")}


def _is_short(text: str) -> bool:
    return len(text) < 12 * _MOST_WORDS and len(text.split()) <= _MOST_WORDS


def _are_few(words: Counter[str], size: int) -> bool:
    """Whether most cells of a column are empty or hold a number, as in ``7`` or ``well B7``."""
    return 2 * sum(count for word, count in words.items() if not _DIGIT.search(word)) <= size


def computed_summaries(grid: Grid, numbers: Array) -> tuple[dict[int, str], list[int]]:
    """The lines whose ``numbers`` (row, column) show them to be summaries, and those that only seem so.

    A row may equal the mean or the sum of those above it by chance. It is a summary if it also stands out
    by a word where they have none or by the label of a total, or if their deviations follow.
    """
    found: dict[int, str] = {}
    suspected, first = [], 0
    lines = [line for line, _ in grid.rows]
    for row in range(2 if len(lines) <= _MOST_COMPARED_ROWS else len(lines) - 2, len(lines)):
        above = numbers[first:row]
        if len(above) < 2:
            continue
        counts, sums = (~np.isnan(above)).sum(axis=0), np.nansum(above, axis=0)
        means = sums / counts.clip(min=1)
        kind = (
            "their mean" if _agree(numbers[row], means) else "their sum" if _agree(numbers[row], sums) else ""
        )
        squares = np.nansum((above - means) ** 2, axis=0)
        if not kind or not squares.any():
            continue
        is_telling = len(above) > 2 and int(np.count_nonzero(squares)) > 1
        deviations = (np.sqrt(squares / (counts - lost).clip(min=1)) for lost in (0, 1))
        if is_telling and row + 1 < len(lines) and any(_agree(numbers[row + 1], sd) for sd in deviations):
            found |= {lines[row]: kind, lines[row + 1]: "their sd"}
            first = row + 2
        elif _stands_out(grid, row, is_telling):
            found[lines[row]], first = kind, row + 1
        elif is_telling and row == len(lines) - 1:
            suspected.append(lines[row])
    return found, suspected


def _agree(written: Array, exact: Array) -> bool:
    """Whether each number that is written is the ``exact`` one, rounded to two or more digits."""
    given = ~np.isnan(written)
    if not given.any() or (np.abs(written - exact) > 0.05 * np.abs(exact))[given].any():
        return False
    decimals = [len(np.format_float_positional(x, trim="-").partition(".")[2]) for x in written[given]]
    slack = 0.51 * 10.0 ** -np.array(decimals) + 1e-9 * np.abs(exact[given])
    return bool((np.abs(written - exact)[given] <= slack).all())


def _stands_out(grid: Grid, row: int, is_telling: bool) -> bool:
    for index, cell in enumerate(grid.rows[row][1]):
        if isinstance(cell, str) and _LETTER.search(cell):
            above = [text_of(each) for each in grid.column(index)[:row]]
            if _DOUBTFUL.fullmatch(cell) and cell.strip() not in above:
                return True
            if is_telling and not index and not any(map(_LETTER.search, above)):
                return True
    return False
