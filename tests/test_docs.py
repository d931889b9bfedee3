"""The manual's code and commands run, and its lists are complete."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from circuits import ROOT

import pytwpa as tw
from pytwpa.base.limits import LIMITS
from pytwpa.design.fields import keys_of
from pytwpa.design.schema import Specification

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?<!cluster -->\n)```(toml|sh|python)\n(.*?)```", re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def run_python(*arguments):
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        env=os.environ | {"MPLBACKEND": "Agg"},
        timeout=600,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.stem
)
def test_the_pages_code_and_commands_run(page, cli):
    script = ""
    for language, body in BLOCK.findall(text_of(page)):
        if language == "toml":
            Path(body.split()[1]).write_text(body, encoding="utf-8")
        elif language == "python":
            script += body
        for words in (
            shlex.split(line, comments=True) for line in body.splitlines() if language == "sh"
        ):
            if words[0].endswith("pytwpa"):
                code, _, errors = cli(*words[1:])
                assert code == 0, errors
    if script:
        Path("page.py").write_text(script, encoding="utf-8")
        assert run_python("page.py")


def test_the_script_draws_the_figures_that_the_paper_page_shows(tmp_path):
    run_python(ROOT / "examples" / "paper_figures.py", tmp_path)
    shown = re.findall(r"figures/(\S+png)", text_of(ROOT / "docs" / "paper.md"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_key_export_and_limit_is_documented():
    def keys(table):
        return {
            key
            for name, inner in keys_of(table).items()
            for key in (name, *(keys(inner) if inner else ()))
        }

    def quoted(*names):
        return set(
            re.findall(
                r"\w+",
                " ".join(
                    re.findall(
                        r"`([^`\n]+)`",
                        "".join(text_of(ROOT / "docs" / f"{name}.md") for name in names),
                    )
                ),
            )
        )

    assert keys(Specification) - quoted("design-file", "sweeps", "optimisation") == set()
    exports = {
        name
        for module in (tw, tw.elements, tw.synthesis, tw.dispersion, tw.plot)
        for name in module.__all__
    }
    assert exports - quoted("python") == {"__version__"}
    assert all(
        f"| {what} | {limit:,} |" in text_of(ROOT / "docs" / "formats.md")
        for what, limit in LIMITS.items()
    )
