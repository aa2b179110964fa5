"""``write_report``: any result as an HTML page."""

import os

from tdopt.errors import InputError
from tdopt.files.text import FilePath
from tdopt.files.writing import check_page_writable, write_atomically
from tdopt.results.base import LabResult
from tdopt.results.result import Result
from tdopt.results.saved import load_result


def write_report(result: Result | LabResult | FilePath, path: FilePath) -> None:
    """Write one self-contained HTML page, with every plot.

    ``result`` is what ``solve``, ``evaluate``, ``plan`` or ``analyze`` gave, or the path of a saved result.
    """
    from tdopt.report.page import html

    inputs: tuple[FilePath, ...] = ()
    if isinstance(result, str | os.PathLike):
        inputs = (result,)
        result = load_result(result)
    elif not isinstance(result, Result | LabResult):
        raise InputError(f"a report needs a result or the path of a saved one, not {result!r}.")
    inputs += result.inputs
    check_page_writable(path, inputs)
    write_atomically(path, html(result._document(), is_page=True), inputs)
