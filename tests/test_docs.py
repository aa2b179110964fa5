"""Runs the snippets of the README and the manual, each page in one folder and one namespace.

``python`` and ``sh`` blocks are executed. A block with ``title="name.ext"`` is written to that file. A
``yaml`` block must load as a problem, or as a profile if it has ``kind="profile"``.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import tdopt
from tdopt.solving.profiles import load_profile

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(?P<language>\w*)(?P<options>[^\n]*)\n(?P<code>.*?)^\1```", re.M | re.S)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace, loads = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []
    for block in BLOCK.finditer(text):
        line = text.count("\n", 0, block.start("code"))
        language, code = block["language"], textwrap.dedent(block["code"])
        options = dict(re.findall(r'(\w+)="([^"]*)"', block["options"]))
        assert language not in ("bash", "shell", "py", "yml"), f"{page.name}:{line} would never run"
        if "title" in options or language == "yaml":
            path = Path(options.get("title", f"line-{line}.yaml"))
            path.write_text(code, encoding="utf-8")
        if language == "yaml":
            loads.append((load_profile if options.get("kind") == "profile" else tdopt.load, path, code))
        elif language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        elif language == "sh":
            done = subprocess.run(["bash", "-euo", "pipefail", "-c", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{page.name}:{line}\n{done.stdout}\n{done.stderr}"
    # Last, because a page may show a problem before the table that it names.
    for load, path, code in loads:
        path.write_text(code, encoding="utf-8")
        load(path)


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), f"{page.name} links to {target}"
        if anchor and path.suffix == ".md":
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
