"""Joining the samples of a table into runs."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from tdopt.errors import InputError
from tdopt.files.tables.data.measurements import Measurements
from tdopt.files.tables.grid import lines_named
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

#: Within a run, a setting that is logged with each sample may wander by this share of its range.
_WANDERING = 0.04


def runs_of(problem: Problem, table: Measurements) -> Array:
    """The run of each sample, counted from 0. Each column of replicates holds runs of its own."""
    sampling = problem.space.sampling
    if sampling is None:
        return np.arange(len(table.settings))
    place = problem.space.per_sample.names.index(sampling.name)
    times, others = table.settings[:, place], np.delete(table.settings, place, axis=1)
    is_correlated = problem.noise.correlation_time is not None
    for sample in np.flatnonzero(table.labels == "") if is_correlated and not table.replicates.any() else ():
        raise InputError(
            "the noise has a correlation_time, so each sample needs the label of its run. Give it in a "
            "column 'run', or name that column with --column run=HEADER.",
            place=table.at(int(sample)),
        )
    seen: Counter[tuple[object, ...]] = Counter()
    numbers: dict[tuple[object, ...], int] = {}
    runs = []
    for label, replicate, time, setting in zip(
        table.labels.tolist(), table.replicates.tolist(), times.tolist(), others.tolist(), strict=True
    ):
        # Without a label, the n-th sample at some time and settings is taken to be of the n-th run at those.
        key = (label, replicate) if label else (seen[replicate, time, *setting], replicate, *setting)
        seen[replicate, time, *setting] += 1
        runs.append(numbers.setdefault(key, len(numbers)))
    if is_correlated:
        _check_times(table, np.array(runs, dtype=int), times)
    return np.array(runs, dtype=int)


def run_numbers(table: Measurements, runs: Array) -> Array:
    """The number of each sample's run: its label, if all are distinct numbers. Else they count from 1."""
    labels = set(table.labels.tolist())
    if len(labels) == len(np.unique(runs)) and all(text.isdecimal() and len(text) < 10 for text in labels):
        return np.array([int(text) for text in table.labels.tolist()], dtype=int)
    return runs + 1


def changing_runs(problem: Problem, table: Measurements, runs: Array) -> Iterator[str]:
    """Warn of a run whose samples disagree on a setting by more than a correction."""
    sampling = problem.space.sampling
    firsts = np.unique(runs, return_index=True)[1][runs]
    for column, (name, factor) in zip(
        table.settings.T, problem.space.per_sample.factors.items(), strict=True
    ):
        samples = np.flatnonzero(np.abs(column - column[firsts]) > _WANDERING * (factor.high - factor.low))
        if sampling and name != sampling.name and len(samples):
            lines = lines_named(table.lines[samples].max(axis=1).tolist())
            yield (
                f"{table.at(samples[0])}: '{name}' changes within a run ({lines}). "
                "Each sample is fitted as if its value had held from the start."
            )


def _check_times(table: Measurements, runs: Array, times: Array) -> None:
    """Refuse two samples of a run at one time, whose correlation would be 1."""
    for k, column in enumerate(table.values.numbers.T):
        samples = np.flatnonzero(~np.isnan(column))
        samples = samples[np.lexsort((times[samples], runs[samples]))]
        for sample in samples[1:][(np.diff(runs[samples]) == 0) & (np.diff(times[samples]) == 0)]:
            raise InputError(
                f"this run has two samples at {times[sample]:g}. With a correlation_time they would have "
                "the same error. If they come from different runs, give each its own label.",
                place=table.grid.at(table.lines[sample, k]),
            )
