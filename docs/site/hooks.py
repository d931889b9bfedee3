"""MkDocs hooks that let the same Markdown serve on GitHub and as a site."""

import html
import logging
import re
from pathlib import Path

import griffe
from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pymdownx.slugs import slugify

ROOT = Path(__file__).parents[2]
# A warning under this name fails a strict build.
LOG = logging.getLogger("mkdocs.hooks")

API_MARK = "<!-- public names -->"
LINK_OUT_OF_DOCS = re.compile(r"\[([^\]]+)\]\(\.\./[^)]*\)")
# GitHub also takes formulas as $`...`$ and in a fence, which keep them from being read as Markdown.
QUOTED_FORMULA = re.compile(r"\$`([^`]+)`\$")
FENCED_FORMULA = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
# How the arithmatex extension leaves a formula in the HTML.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config: MkDocsConfig) -> None:
    """Name each heading's anchor as GitHub does."""
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Make the README the home page, with its links taken from docs/."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    moved = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=moved))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Fill in the API reference, and unlink the files that the site does not hold."""
    if API_MARK in markdown:
        markdown = markdown.replace(API_MARK, api_reference())
    markdown = QUOTED_FORMULA.sub(r"$\1$", markdown)
    markdown = FENCED_FORMULA.sub(r"$$\n\1$$", markdown)
    return LINK_OUT_OF_DOCS.sub(r"\1", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Turn each formula into MathML, which a browser draws with no script and no network."""
    converter = LatexToMathML(fancy_error=False)

    def convert(match: re.Match[str]) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = converter.convert_with_global_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            LOG.warning("%s: cannot draw the formula %s: %s", page.file.src_uri, latex, error)
            return match[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(convert, content)


def api_reference() -> str:
    """Return a mkdocstrings line for each name in `__all__`, and for the classes they return."""
    package = griffe.load("pytwpa", search_paths=[ROOT / "src"], allow_inspection=False)
    exported = exports_of(package)
    sections = {"pytwpa": [member for member in exported if not member.is_module]}
    sections |= {f"pytwpa.{one.name}": exports_of(one) for one in exported if one.is_module}
    listed = [member for members in sections.values() for member in members]
    sections["What these return"] = returned_classes(package, listed)
    lines = []
    for title, members in sections.items():
        lines += [f"## {title}", *(f"::: {member.path}" for member in members)]
    return "\n\n".join(lines)


def exports_of(module: griffe.Module) -> list[griffe.Object]:
    """Return the objects that a module's `__all__` names, at the places that define them."""
    members = [module[name] for name in module.exports if not name.startswith("_")]
    defined = [member.final_target if member.is_alias else member for member in members]
    return [namesake(one) if one.is_module else one for one in defined]


def namesake(module: griffe.Module) -> griffe.Object:
    """Return the function that shares its module's name, as `bloch` does, or else the module."""
    inner = module.members.get(module.name)
    return inner if inner is not None and not inner.is_alias and inner.is_function else module


def returned_classes(package: griffe.Module, listed: list[griffe.Object]) -> list[griffe.Object]:
    """Return the classes that users get from the listed names, and that are not listed."""
    methods = [inner for outer in listed if outer.is_class for inner in outer.members.values()]
    found = {}
    for function in [*listed, *methods]:
        if not function.is_function or function.name.startswith("_"):
            continue
        if not isinstance(function.returns, griffe.Expr):
            continue
        for part in function.returns.iterate(flat=True):
            if isinstance(part, griffe.ExprName) and part.canonical_path.startswith("pytwpa."):
                returned = package[part.canonical_path.removeprefix("pytwpa.")]
                found[returned.canonical_path] = returned
    known = {member.path for member in listed}
    classes = [one for path, one in found.items() if one.is_class and path not in known]
    return sorted(classes, key=lambda one: one.name)
