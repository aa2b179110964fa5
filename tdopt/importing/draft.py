"""A problem with one SBML model, on its way to becoming a file."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from tdopt.problem.noise import Noise
from tdopt.problem.problem import Problem
from tdopt.sbml.content import Content
from tdopt.sbml.model import SBMLModel

MODEL = "published"
_WIDTH = 110
#: Text that YAML reads as it stands, unless it is a number or one of its own words.
_PLAIN = re.compile(r"[A-Za-z0-9_(.][\w()+*/^ .-]*(?<! )")
_YAML_WORDS = re.compile(r"(?i)true|false|null|yes|no|on|off|\.?(inf|nan)|[\d._]+([-+]?[\w.-]*)")


@dataclass
class Draft:
    """The entries of a problem file, and ``notes`` on what its source has that it lacks."""

    name: str
    content: Content
    time: str
    factors: dict[str, Any] = field(default_factory=dict)
    #: The only settings to choose among, if not all combinations of the factors' levels.
    candidates: list[dict[str, Any]] | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    define: dict[str, Any] = field(default_factory=dict)
    steady_state: dict[str, Any] | None = None
    responses: dict[str, str] = field(default_factory=dict)
    family: str = "normal"
    sd: dict[str, Any] | float = 1.0
    notes: list[str] = field(default_factory=list)

    def problem(self) -> Problem:
        """What the file will mean."""
        model = SBMLModel(
            self.content.files[0],
            self.parameters,
            time=self.time,
            responses=self.responses,
            define=self.define,
            steady_state=self.steady_state,
        )
        criterion, noise = "T" if self.family == "normal" else "KL", Noise(self.family, self.sd)
        return Problem(
            self.factors, {MODEL: model}, candidates=self.candidates, criterion=criterion, noise=noise
        )

    def text(self, source: str, sbml: str, table: str) -> str:
        """The file. It refers to its ``source``, the ``sbml`` file and the ``table`` of candidates."""
        sections = (self._heading(source), self._experiments(table), self._noise(), self._models(sbml))
        return "\n\n".join("\n".join(section) for section in sections) + "\n"

    def _heading(self, source: str) -> Iterator[str]:
        yield from _comment(f"Imported from {source}. See what the model predicts with 'tdopt simulate'.")
        yield from _comment("To design an experiment, add a rival at the end, and run 'tdopt solve'.")
        if self.notes:
            yield from ("#", "# Not carried over as it was:")
        for note in self.notes:
            yield from _comment(note, "# - ", "#   ")
        yield f"name: {_scalar(self.name)}"

    def _experiments(self, table: str) -> Iterator[str]:
        yield "# What a run can be. Keep the settings and times that you can do, or give ranges."
        yield from _block("factors", self.factors)
        if self.candidates:
            yield "# The combinations that were measured. Delete the next line to allow all."
            yield f"candidates: {_scalar(table)}"

    def _noise(self) -> Iterator[str]:
        if self.family != "normal":
            yield "criterion: KL"
        yield from ("noise:", f"  family: {self.family}")
        yield from _block("sd", self.sd, 1)

    def _models(self, sbml: str) -> Iterator[str]:
        yield from ("models:", f"  {MODEL}: &{MODEL}", f"    sbml: {_scalar(sbml)}", f"    time: {self.time}")
        if self.parameters:
            yield "    # All other symbols keep the values in the SBML file."
            yield from _block("parameters", self.parameters, 2, " &values")
        if self.define:
            yield from _block("define", self.define, 2)
        if self.steady_state is not None:
            yield "    # A run starts from the steady state under these settings."
            yield from _block("steady_state", self.steady_state, 2)
        yield "    # Keep those that you will measure, here and under 'noise'."
        yield from _block("responses", self.responses, 2)
        yield ""
        yield "  # THE RIVAL GOES HERE. Remove the '# ' from the lines below, and say how it differs: switch"
        yield "  # a step off with a 0, or name another 'sbml' file. Each parameter with bounds is fitted."
        yield from ("  # rival:", f"  #   <<: *{MODEL}", "  #   parameters:")
        if self.parameters:
            yield "  #     <<: *values"
        yield f"  #     {_scalar(self._example())}: 0"

    def _example(self) -> str:
        """A parameter of the dynamics, to show how a rival sets one."""
        content, taken = self.content, {*self.factors, *self.define, *self.content.rules}
        ids = [n for n in (*self.parameters, *content.kinds) if content.kinds.get(n) == "parameter"]
        return next((name for name in ids if name not in taken), "some_id")


def _comment(text: str, opening: str = "# ", indent: str = "# ") -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return _wrapped(printable, opening, indent)


def _wrapped(text: str, opening: str, indent: str) -> list[str]:
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, _WIDTH, initial_indent=opening, subsequent_indent=indent, **options)


def _block(key: str, entries: Any, depth: int = 0, anchor: str = "") -> Iterator[str]:
    """A mapping with a line for each entry."""
    margin = "  " * depth
    if not isinstance(entries, Mapping) or not entries:
        yield f"{margin}{key}: {_inline(entries)}"
        return
    yield f"{margin}{key}:{anchor}"
    for name, entry in entries.items():
        # A line break in a formula or a list reads as a space, so long as a key stays with its value.
        first, *rest = _wrapped(_inline(entry), " " * (len(margin) + len(name) + 4), f"{margin}    ")
        yield from (f"{margin}  {_scalar(name)}: {first.lstrip()}", *rest)


def _inline(entry: Any) -> str:
    if isinstance(entry, Mapping):
        return "{" + ", ".join(f"{_scalar(key)}: {_inline(each)}" for key, each in entry.items()) + "}"
    if isinstance(entry, list | tuple):
        return f"[{', '.join(map(_inline, entry))}]"
    return _scalar(entry)


def _scalar(entry: str | float) -> str:
    if not isinstance(entry, str):
        return repr(float(entry)).removesuffix(".0")
    if _PLAIN.fullmatch(entry) and not _YAML_WORDS.fullmatch(entry):
        return entry
    return f"'{entry}'" if entry.isprintable() and "'" not in entry else json.dumps(entry)
