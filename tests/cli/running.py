"""Running commands in this process."""

from typing import NamedTuple

import pytest

from tdopt.cli import main


class Done(NamedTuple):
    code: int
    out: str
    err: str


def run(capfd, *arguments):
    capfd.readouterr()
    with pytest.raises(SystemExit) as ending:
        main([str(each) for each in arguments])
    return Done(ending.value.code, *capfd.readouterr())
