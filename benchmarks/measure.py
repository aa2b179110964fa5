"""One measurement, in a process of its own so that its peak memory is its own."""

import json
import resource
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

#: A solve is repeated up to this often, while the repeats take less than this long in all.
_REPEATS, _SECONDS = 15, 3.0


@dataclass(frozen=True)
class Measurement:
    """``seconds`` is the median of the repeats. ``megabytes`` includes the interpreter and the imports."""

    status: str
    value: float = float("nan")
    proved: float | None = None
    seconds: float = float("nan")
    megabytes: float = float("nan")


def measure(problem: str, **settings: Any) -> Measurement:
    """Solve the named problem with these settings, by default without a proof."""
    command = [sys.executable, "-m", "benchmarks.measure", problem, json.dumps({"proof": False} | settings)]
    return Measurement(**json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def command_seconds(*arguments: str) -> float:
    """The median wall time of a whole tdopt command, start-up included."""
    times = []
    for _ in range(3):
        began = perf_counter()
        subprocess.run([sys.executable, "-m", "tdopt", *arguments], check=True, stdout=subprocess.DEVNULL)
        times.append(perf_counter() - began)
    return statistics.median(times)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A Markdown table, printed row by row as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def _measured(name: str, settings: dict[str, Any]) -> Measurement:
    import tdopt
    from benchmarks.problems import named

    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _SECONDS:
        try:
            result = tdopt.solve(named(name), **settings)
        except tdopt.InputError:
            return Measurement("refused")
        times.append(result.seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    proved = result.proof.efficiency if result.proof else None
    return Measurement(result.status, result.value, proved, statistics.median(times), peak)


if __name__ == "__main__":
    print(json.dumps(asdict(_measured(sys.argv[1], json.loads(sys.argv[2])))))
