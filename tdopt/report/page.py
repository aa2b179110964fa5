"""Results as HTML that needs nothing else: a page to keep, or a fragment for Jupyter."""

import base64
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined, Template

from tdopt.report.document import Block, Document, Table, plain
from tdopt.version import __version__

#: The usual heading and caption of each kind of plot.
_PLOTS = {
    "models": ("The models", "Each rival is drawn at its best fit. A design works where they stay apart."),
    "derivative": (
        "Directional derivative",
        "What one more run at each setting would add. For an optimal design it is nowhere above 0, and "
        "reaches 0 at the design's points.",
    ),
    "power": ("Power", "The chance of rejecting a wrong rival, with the runs in the design's proportions."),
    "convergence": ("Convergence", "How far the design's value lay below the search's upper bound."),
}


@dataclass(frozen=True)
class _Image:
    address: str
    caption: str


def html(document: Document, is_page: bool) -> str:
    """A whole page, or else a fragment for a notebook, with the first plot alone and no closing."""
    closing = document.closing if is_page else ()
    return _template().render(
        is_page=is_page,
        title=document.title,
        lead=("", document.lead),
        warnings=document.warnings,
        sections=[*document.sections, *_plots(document, None if is_page else 1), *closing],
        version=__version__,
    )


def _plots(document: Document, most: int | None) -> Iterator[tuple[str, list[Block | _Image]]]:
    from matplotlib import rc_context

    from tdopt.report.plots import plot

    # How the search went matters least to a reader, so it comes last.
    for kind in sorted(document.plots, key=lambda kind: kind == "convergence")[:most]:
        heading, caption = _PLOTS.get(kind, (kind.capitalize(), ""))
        heading = document.headings.get(kind, heading)
        image = io.BytesIO()
        # The browser sets the text, so it does not matter which letters Matplotlib's font lacks.
        settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "tdopt", "text.usetex": False}
        try:
            with rc_context(settings), warnings.catch_warnings(action="ignore"):
                plot(document.plots, kind).savefig(
                    image, format="svg", metadata={"Date": None, "Creator": None}
                )
        except (ValueError, OverflowError) as error:
            yield heading, [f"Not shown: {error}"]
            continue
        address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        yield heading, [_Image(address, document.captions.get(kind, caption))]


@cache
def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["plain"] = plain
    environment.tests["table"] = lambda block: isinstance(block, Table)
    return environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
