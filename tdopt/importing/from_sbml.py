"""A bare SBML file as the draft of a problem file. It says nothing of times, responses or noise."""

from collections.abc import Collection
from pathlib import Path

from tdopt.importing.draft import Draft
from tdopt.sbml.content import read_content

#: So many parameters and responses are listed at most, which keeps the file short.
_MOST_LISTED = 40
_GUESSED_END = 100.0


def draft_from_sbml(path: str) -> Draft:
    """The file's species as responses over a guessed time, and its parameters ready to be changed."""
    content = read_content(path)
    time = free_name(content.kinds, "t", "time")
    draft = Draft(content.name or Path(path).stem, content, time, {time: [0.0, _GUESSED_END]})
    varying = [*content.changing, *(name for name in content.rules if name in content.initial)]
    measured = (
        [name for name in varying if content.kinds[name] == "species"] or varying or list(content.initial)
    )
    constants = {
        name: value
        for name, value in content.initial.items()
        if content.kinds[name] == "parameter" and isinstance(value, float) and name not in varying
    }
    draft.responses = {name: name for name in measured[:_MOST_LISTED]}
    draft.parameters = dict(list(constants.items())[:_MOST_LISTED])
    draft.notes.append(
        "An SBML file has no times, observables, noise or bounds. The range of the time and the sd are "
        "placeholders: set them. Move each symbol that you can vary from 'parameters' to 'factors'."
    )
    for what, listed in (("species", measured), ("parameters", constants)):
        if len(listed) > _MOST_LISTED:
            draft.notes.append(f"Only the first {_MOST_LISTED} of {len(listed):,} {what} are listed.")
    return draft


def free_name(taken: Collection[str], *wishes: str) -> str:
    """The first of ``wishes`` that is not ``taken``, or else the last with underscores added."""
    name = next((wish for wish in wishes if wish not in taken), wishes[-1])
    while name in taken:
        name += "_"
    return name
