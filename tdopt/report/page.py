"""Results as HTML that needs nothing else: a page to keep, or a fragment for Jupyter."""

import base64
import io
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, StrictUndefined, Template

from tdopt import __version__
from tdopt.errors import InputError
from tdopt.files.text import FilePath
from tdopt.files.writing import check_page_writable, write_atomically
from tdopt.methods.result import Result
from tdopt.report.lab import outcome_blocks
from tdopt.report.layout import Block, Table, plain
from tdopt.report.sections import result_sections, result_title

if TYPE_CHECKING:
    from tdopt.lab.outcome import Outcome

_PLOTS = {
    "models": ("The models", "Each rival is drawn at its best fit. A design works where they stay apart."),
    "derivative": (
        "Directional derivative",
        "What one more run at each setting would add. For an optimal design it is nowhere above 0, and "
        "reaches 0 at the design's points.",
    ),
    "residuals": ("Residuals", "The mean of the measurements at each setting, less each model's fit."),
    "convergence": ("Convergence", "How far the design's value lay below the search's upper bound."),
    "power": ("Power", "The chance of rejecting a wrong rival, with the runs in the design's proportions."),
}


@dataclass(frozen=True)
class _Image:
    address: str
    caption: str


def result_html(result: "Result | Outcome") -> str:
    """A fragment for a notebook: the tables, the verdict and the first plot."""
    return _render(result, is_page=False)


def write_report(result: "Result | Outcome | FilePath", path: FilePath) -> None:
    """Write one self-contained HTML page, with every plot.

    ``result`` is what ``solve``, ``evaluate``, ``plan`` or ``analyze`` gave, or the path of a saved result.
    """
    inputs: tuple[FilePath, ...] = ()
    if isinstance(result, str | os.PathLike):
        from tdopt.files.results import load_result

        inputs = (result,)
        result = load_result(result)
    elif not hasattr(result, "curves"):
        raise InputError(f"a report needs a result or the path of a saved one, not {result!r}.")
    inputs += result.inputs
    check_page_writable(path, inputs)
    write_atomically(path, _render(result, is_page=True), inputs)


def _render(result: "Result | Outcome", is_page: bool) -> str:
    sections: list[tuple[str, Any]]
    if isinstance(result, Result):
        title, (*sections, effort) = result_title(result), result_sections(result)
        closing = [effort] if is_page else []
    else:
        title, blocks = outcome_blocks(result)
        sections, closing = [("", blocks)], []
    return _template().render(
        is_page=is_page,
        title=title,
        lead=sections[0],
        warnings=result.warnings,
        sections=[*sections[1:], *_plots(result, None if is_page else 1), *closing],
        version=__version__,
    )


def _plots(result: "Result | Outcome", most: int | None) -> Iterator[tuple[str, list[Block | _Image]]]:
    from matplotlib import rc_context

    from tdopt.report.plots import plot, plot_kinds

    for kind in plot_kinds(result)[:most]:
        heading, caption = _PLOTS[kind]
        if kind == "models" and "residuals" in result.curves:
            caption = "The measurements, with each model at its best fit."
        image = io.BytesIO()
        # The browser sets the text, so it does not matter which letters Matplotlib's font lacks.
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "tdopt", "text.usetex": False}
        try:
            with rc_context(settings), warnings.catch_warnings(action="ignore"):
                plot(result, kind).savefig(image, format="svg", metadata={"Date": None, "Creator": None})
        except (ValueError, OverflowError) as error:
            yield heading, [f"Not shown: {error}"]
            continue
        address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        yield heading, [_Image(address, caption)]


@cache
def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["plain"] = plain
    environment.tests["table"] = lambda block: isinstance(block, Table)
    return environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
