"""A result for a terminal."""

from collections.abc import Iterable, Iterator

from tdopt.report.document import Block, counted, laid_out, paragraph, warning_lines
from tdopt.results.claims import verdict
from tdopt.results.findings import Findings, SolverUse
from tdopt.results.sections import comparison_blocks, fit_blocks, result_design, result_title

#: A solver that took fewer seconds than this is listed by its calls alone.
_WORTH_SPLITTING = 0.1


def result_text(result: Findings) -> str:
    """Everything that a result has to say."""
    sections = [
        paragraph(result_title(result)),
        _lines(result_design(result)),
        _lines(verdict(result)),
        _lines(comparison_blocks(result)),
        *map(_lines, fit_blocks(result)),
        warning_lines(result.warnings),
        _lines(_effort(result)),
    ]
    return "\n\n".join(section for section in sections if section)


def _lines(blocks: Iterable[Block]) -> str:
    return "\n".join(laid_out(blocks, "  "))


def _effort(result: Findings) -> Iterator[str]:
    yield f"Method {result.method}, profile {result.profile}, {result.seconds:.2f} s."
    if result.solvers:
        uses = (f"{role} {use.name} ({_work(use)})" for role, use in result.solvers.items())
        yield f"Solvers: {', '.join(uses)}."
    for name, mesh in result.meshes.items():
        size = ", ".join(f"{mesh[key]} {key}" for key in ("elements", "points") if key in mesh)
        check = "checked on a finer one" if mesh.get("checked") else "not checked on a finer one"
        yield f"Mesh of '{name}': {mesh.get('scheme', 'unknown')}, {size}; {check}."
    for name, tally in result.model_calls.items():
        failures = f", of which {tally['failures']:,} failed" if tally.get("failures") else ""
        yield f"Black box '{name}': {counted(tally.get('calls', 0), 'call')}{failures}."


def _work(use: SolverUse) -> str:
    """A solver's calls, and where its time went if it was given models to build."""
    calls = counted(use.calls, "call")
    if not use.building_seconds or use.solving_seconds is None or use.seconds < _WORTH_SPLITTING:
        return calls
    return f"{calls}, {use.building_seconds:.2f} s building, {use.solving_seconds:.2f} s solving"
