"""The manual's code and commands run, and its lists are complete."""

import importlib.util
import re
import runpy

import pytest
from circuits import ROOT
from matplotlib import pyplot

import pytwpa as tw
from pytwpa.base.limits import LIMITS
from pytwpa.design.fields import keys_of
from pytwpa.design.schema import Specification

spec = importlib.util.spec_from_file_location("manual", ROOT / "examples" / "manual_outputs.py")
manual = importlib.util.module_from_spec(spec)
spec.loader.exec_module(manual)

# The label that starts a line of a command's summary. Its figures vary with the processor.
LABEL = re.compile(r"^\w[\w -]{,18}?(?=  )", re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in manual.PAGES if manual.CODE.search(text_of(page))],
    ids=lambda page: page.stem,
)
def test_the_pages_code_runs_and_makes_what_the_page_shows(page, cli, capsys):
    def command(*words):
        code, summary, remarks = cli(*words)
        assert code == 0, remarks
        return summary, remarks

    def in_this_process(script):
        runpy.run_path(script, run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr()

    text = text_of(page)
    # A sweep's workers must cope with a real main script. The other pages save the imports.
    python = manual.run_python if page.stem == "sweeps" else in_this_process
    renewed = manual.with_outputs(text, manual.run_page(text, command, python))
    remedy = f"Run examples/manual_outputs.py {page.relative_to(ROOT)}"
    for shown, real in zip(*map(manual.OUTPUT.findall, (text, renewed)), strict=True):
        assert shown.strip() and real.strip(), remedy
        assert set(LABEL.findall(shown)) <= set(LABEL.findall(real)), remedy
    manual.pictures_of(page)  # raises if the code did not draw one of them


def test_the_script_draws_the_figures_that_the_paper_page_shows(tmp_path):
    _, remarks = manual.run_python(str(ROOT / "examples" / "paper_figures.py"), str(tmp_path))
    assert remarks == ""
    shown = re.findall(r"figures/(\S+png)", text_of(ROOT / "docs" / "paper.md"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.iterdir())


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_key_export_and_limit_is_documented():
    def keys(table):
        return {
            key
            for name, inner in keys_of(table).items()
            for key in (name, *(keys(inner) if inner not in (None, table) else ()))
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

    assert (
        keys(Specification)
        - quoted("design-file", "as-built", "fitting", "sweeps", "optimisation", "transient")
        - quoted("process")
        == set()
    )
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
