"""``compare``: every problem, method and profile in a process of its own, then one judge for all."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from tdopt.api import input_paths, solve
from tdopt.checks import positive
from tdopt.comparing.judging import judge
from tdopt.comparing.row import Row
from tdopt.comparing.table import ComparisonTable
from tdopt.errors import InputError
from tdopt.files.problems import load
from tdopt.methods.table import METHODS
from tdopt.parallel.executors import job_count
from tdopt.parallel.subprocess import Crashed, Overran, Stop, call_apart
from tdopt.parallel.workers import Workers, pickled
from tdopt.problem.problem import Problem
from tdopt.results.result import Result
from tdopt.solvers.refusals import NotReady
from tdopt.solving.profiles import ProfileLike, configured

ProblemLike = Problem | str | os.PathLike[str]

_GRACE = 3.0  # seconds past its limit in which a method may tidy and return its best design
_JUDGING_SECONDS = 60.0  # at least, for a problem's optimum and again for its rows
_FAILURES = {InputError: "refused", NotReady: "unavailable", Overran: "killed", Crashed: "crashed"}


def compare(
    problems: ProblemLike | Iterable[ProblemLike],
    *,
    methods: str | Iterable[str] | None = None,
    profiles: ProfileLike | Iterable[ProfileLike] = "default",
    solvers: Mapping[str, str] | None = None,
    time_limit: float = 30,
    proof: bool = False,
    executor: Any = None,
    jobs: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> ComparisonTable:
    """Solve each problem by each method with each profile, and rescore all designs alike.

    A crash, a hang or a missing solver costs one row, which says why. Ctrl-C keeps the finished rows.

    Args:
        problems: problems, or the paths of their files.
        methods: by default, all.
        profiles: names or paths. ``solvers``, ``proof`` and ``settings`` change each, as in ``solve``.
        time_limit: seconds for each row. A row that overruns it by a tenth and 3 s more is killed.
        executor: a ``concurrent.futures`` executor or a Dask client on which to start the rows.
        jobs: or else how many rows run here at once.
        progress: called with the numbers of rows done and in all.
    """
    if "method" in settings:
        raise InputError("compare takes 'methods', not 'method'.")
    cases = [each if isinstance(each, Problem) else load(each) for each in _several(problems, "problem")]
    chosen = [configured(each, solvers)[0] for each in _several(profiles, "profile")]
    settings |= {"time_limit": positive(time_limit, "time limit"), "proof": proof}
    rows, calls = [], []
    for label, problem in zip(_distinct(map(_label, cases)), cases, strict=True):
        for method in _several(METHODS if methods is None else methods, "method"):
            for name, profile in zip(_distinct(each.name for each in chosen), chosen, strict=True):
                merged = configured(profile, method=method, **settings)[1]
                rows.append(Row(label, method, name, "interrupted", "it had not finished."))
                calls.append(partial(solve, problem, profile=profile, **asdict(merged)))
    size = job_count(jobs, executor)
    interrupted, stop = False, Stop()
    with ExitStack() as stack:
        pool = Workers(executor).executor or stack.enter_context(ThreadPoolExecutor(size))
        stack.callback(stop.set)
        try:
            for done, (index, answer) in enumerate(_answers(pool, calls, 1.1 * time_limit + _GRACE, stop), 1):
                rows[index] = _filled(rows[index], answer)
                if progress is not None:
                    progress(done, len(rows))
        except KeyboardInterrupt:
            interrupted = True
            stop.set()
            stack.callback((stop := Stop()).set)
        rows = _judged(pool, cases, rows, max(time_limit, _JUDGING_SECONDS), stop)
    inputs = [path for problem in cases for profile in chosen for path in input_paths(problem, profile)]
    return ComparisonTable(tuple(rows), interrupted, tuple(inputs))


def _answers(
    pool: Executor, calls: Sequence[Callable[[], Any]], seconds: float, stop: Stop
) -> Iterator[tuple[int, Any]]:
    """Each call's index, and what it returns or raises in a process of its own, as they finish."""
    futures: dict[Future[Any], int] = {}
    try:
        for index, call in enumerate([pickled(call) for call in calls]):
            futures[pool.submit(call_apart, call, seconds, stop)] = index
        for future in as_completed(futures):
            lost = Crashed("its worker was lost.") if future.cancelled() else None
            yield futures[future], lost or future.exception() or future.result()
    finally:
        for future in futures:
            future.cancel()


def _filled(row: Row, answer: Result | Exception) -> Row:
    if isinstance(answer, Result):
        return replace(row, status=answer.status, reason="", result=answer)
    status = next((name for kind, name in _FAILURES.items() if isinstance(answer, kind)), "failed")
    lines = (" ".join(line.split()) for line in str(answer).splitlines())
    return replace(row, status=status, reason="\n".join(filter(None, lines)))


def _judged(
    pool: Executor, problems: list[Problem], rows: list[Row], seconds: float, stop: Stop
) -> list[Row]:
    """The rows with the common evaluator's scores. It too runs apart, since it calls the same models."""
    size = len(rows) // len(problems)
    calls, groups = [], []
    for number, problem in enumerate(problems):
        places = range(number * size, (number + 1) * size)
        designs = {place: result.design for place in places if (result := rows[place].result)}
        if designs:
            groups.append(list(designs))
            calls.append(partial(judge, problem, list(designs.values()), seconds))
    judged = list(rows)
    for index, scores in _answers(pool, calls, (1 + size) * seconds, stop):
        for number, place in enumerate(groups[index]):
            if isinstance(scores, Exception):
                judged[place] = replace(rows[place], reason=f"not rescored: {scores}")
            else:
                judged[place] = replace(rows[place], **scores[number])
    return judged


def _several(given: Any, noun: str) -> list[Any]:
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not entries:
        raise InputError(f"compare needs at least one {noun}.")
    return entries


def _label(problem: Problem) -> str:
    return Path(problem.source.path).stem if problem.source else problem.name or "problem"


def _distinct(names: Iterable[str]) -> Iterator[str]:
    """The names, with a number on each repeat."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} ({seen[name]})"
