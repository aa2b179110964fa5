"""The program as a process: terminals, pipes and signals."""

import json
import os
import signal
import subprocess
import sys

import pytest

TDOPT = [sys.executable, "-m", "tdopt"]
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pseudo-terminals and signals")


@pytest.fixture
def example(pytestconfig):
    return pytestconfig.rootpath / "models" / "michaelis_menten.yaml"


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tdopt", "solve", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--proof-time" in done.stdout
    assert "typer" in loaded and not loaded & {"numpy", "pyomo", "casadi", "rich.console"}


def test_a_terminal_shows_progress_and_ctrl_c_keeps_the_best_design(example):
    ours, theirs = os.openpty()
    endless = ["--method=vdm", "--tolerance=1e-12", "--max-iterations=1000000", "--time-limit=60", "--jobs=2"]
    with subprocess.Popen(
        [*TDOPT, "solve", example, "--json", *endless],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        seen = b""
        while b"iteration" not in seen:
            seen += os.read(ours, 1000)
        os.killpg(process.pid, signal.SIGINT)
        result = json.loads(process.communicate()[0])
    os.close(ours)
    assert (process.returncode, result["status"]) == (1, "interrupted")
    assert result["value"] > 0


def test_names_stay_text_on_an_ascii_terminal(example, tmp_path):
    text = example.read_text().replace("name: Mich", r'name: "θ \e[2J [red]" # ')
    (tmp_path / "named.yaml").write_text(text, encoding="utf-8")
    done = subprocess.run(
        [*TDOPT, "solve", tmp_path / "named.yaml", "--no-proof"],
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"\u03b8 \x1b[2J [red]" in done.stdout


def test_a_closed_pipe_ends_quietly():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*TDOPT, "examples"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_script_needs_no_main_guard_for_jobs(example, tmp_path):
    script = (
        f"import tdopt\nprint('once')\nproblem = tdopt.load({str(example)!r})\n"
        "print(tdopt.solve(problem, jobs=2, proof=False).status)"
    )
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("once\nconverged\n", "")
