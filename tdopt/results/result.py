"""What a solve gives back."""

import os
from dataclasses import dataclass
from typing import Any

from tdopt.files.writing import json_text, write_atomically
from tdopt.report.document import Document
from tdopt.results.base import FORMAT, Documented, json_ready
from tdopt.results.findings import Findings
from tdopt.results.sections import result_document
from tdopt.results.text import result_text


@dataclass(frozen=True)
class Result(Findings, Documented):
    """The best design found, how good it is, and how it was found. It prints, plots and saves itself.

    ``upper_bound`` and ``efficiency`` come from the search. ``proof`` holds only what was established
    globally; where it is None, ``proof_reason`` says why, and ``sampled`` what was done instead.
    """

    def to_dict(self) -> dict[str, Any]:
        """What ``tdopt solve --json`` prints. An upper bound that is still infinite is None."""
        return {"format": FORMAT, **json_ready(self)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, for ``tdopt.load_result`` and ``tdopt report``."""
        write_atomically(path, json_text(self.to_dict()) + "\n", self.inputs)

    def __str__(self) -> str:
        return result_text(self)

    def _document(self) -> Document:
        return result_document(self)
