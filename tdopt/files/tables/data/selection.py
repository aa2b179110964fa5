"""The rows of a table of measurements that are samples. Each one that is left out gets a warning."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from tdopt.errors import InputError, listing
from tdopt.files.tables.data.layout import Layout
from tdopt.files.tables.grid import Cell, lines_named, text_of
from tdopt.files.tables.numbers import is_missing
from tdopt.files.tables.rows import content_rows
from tdopt.files.tables.summaries import labelled_summaries, summary_heading
from tdopt.numerics.arrays import Array

_MISLEADING = "If a label misleads, set its column aside with --ignore."


class Selection:
    """``grid`` holds the rows that are still in. At first those are all but summaries and dosing records."""

    def __init__(self, layout: Layout, skip_hidden: bool) -> None:
        self.layout = layout
        settings = {*layout.factors.values(), *layout.roles.values()} - set(layout.value_columns)
        used = [*settings, *layout.flags.values(), *layout.value_columns]
        self.grid = content_rows(layout.grid, used, settings, has_slack=True)
        self.warnings = list(self.grid.remarks)
        self._leave_out_hidden(skip_hidden)
        worded = {*layout.factors.values(), *(layout.roles.get(role, -1) for role in ("response", "unit"))}
        spared = (worded - set(layout.numeric)) | layout.ignored
        self.leave_out_summaries(labelled_summaries(self.grid, layout.numeric, spared))
        self._fill_in_runs()
        self._leave_out_events()

    def warn(self, text: str) -> None:
        """Note a warning about this table."""
        self.warnings.append(f"{self.grid.place}: {text}" if self.grid.place else text[0].upper() + text[1:])

    @contextmanager
    def placing(self) -> Iterator[None]:
        """Place an InputError raised inside at the row that is its key, or else in the table."""
        try:
            yield
        except InputError as error:
            error.place = self.grid.at(self.grid.rows[int(error.key[0])][0]) if error.key else self.grid.place
            raise

    def keep(self, kept: Array) -> None:
        """Leave out the rows that are not ``kept``."""
        self.grid = replace(self.grid, rows=[self.grid.rows[row] for row in np.flatnonzero(kept).tolist()])

    def leave_out_summaries(self, summaries: Mapping[int, str]) -> Array:
        """Leave out these lines, each with what shows it to be a summary. Which rows are kept."""
        kept = np.array([line not in summaries for line, _ in self.grid.rows])
        if summaries:
            labels = listing(dict.fromkeys(summaries.values()), most=4)
            if not kept.any():
                raise InputError(
                    f"every row is a summary ({labels}). Give the single measurements. {_MISLEADING}",
                    place=self.grid.at(next(iter(summaries))),
                )
            self.keep(kept)
            self.warn(f"summaries are no runs, and are left out: {lines_named(list(summaries))} ({labels}).")
        return kept

    def check_headings(self) -> None:
        """Refuse rows that stand under a heading such as "Means". Nothing shows where such a part ends."""
        if heading := summary_heading(self.layout.grid, self.grid.rows[-1][0]):
            raise InputError(
                f"the rows below stand under the heading {heading[1]!r}, and summaries are no runs. "
                "Remove them, or else the heading if they are single measurements.",
                place=self.grid.at(heading[0]),
            )

    def _leave_out_hidden(self, skip: bool) -> None:
        hidden = [line for line, _ in self.grid.rows if line in self.grid.hidden]
        if hidden and skip:
            if len(hidden) == len(self.grid.rows):
                raise InputError("all rows are hidden, so --skip-hidden leaves none.", place=self.grid.place)
            self.keep(np.array([line not in self.grid.hidden for line, _ in self.grid.rows]))
            self.warn(f"hidden rows are left out: {lines_named(hidden)}.")
        elif hidden:
            self.warn(f"hidden rows are used: {lines_named(hidden)}. --skip-hidden leaves them out.")

    def _fill_in_runs(self) -> None:
        """Let a run's settings, where they are written only once, count for all of its later samples."""
        sampling, label = self.layout.problem.space.sampling, self.layout.roles.get("run")
        if sampling is None or label is None:
            return
        columns = [index for name, index in self.layout.factors.items() if name != sampling.name]
        known: dict[tuple[str, int], Cell] = {}
        for _, cells in self.grid.rows:
            for index in columns if text_of(cells[label]) else ():
                if text_of(cells[index]):
                    known.setdefault((text_of(cells[label]), index), cells[index])
                else:
                    cells[index] = known.get((text_of(cells[label]), index), "")

    def _leave_out_events(self) -> None:
        """Leave out the rows that NONMEM's columns EVID and MDV mark as doses or as not measured."""
        roles = self.layout.roles

        def is_set(cells: list[Cell], role: str) -> bool:
            cell = cells[roles[role]] if role in roles else ""
            return not is_missing(cell) and bool(text_of(cell).strip("0.,"))

        marked = {
            line
            for line, cells in (self.grid.rows if "event" in roles or "missing" in roles else ())
            if is_set(cells, "event") or (is_set(cells, "missing") and not is_set(cells, "cens"))
        }
        if marked:
            self.keep(np.array([line not in marked for line, _ in self.grid.rows]))
            self.warn(
                f"EVID or MDV marks {lines_named(list(marked))} as no measurement. Doses are the problem's."
            )
