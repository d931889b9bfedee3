"""Runs the manual's examples, and renews the output and the pictures that its pages show.

    python examples/manual_outputs.py [PAGE.md ...]

A page's `toml` blocks become files, named by their first line. Its `pytwpa` commands then run in
order, and its `python` blocks last, as one script. A `text` block under `<!-- output -->` receives
what the block before it printed, and `figures/PAGE/NAME.png` receives the picture of that name.
"""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from PIL import Image, ImageOps

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# A block under `<!-- needs a cluster -->` is not run.
CODE = re.compile(r"(?<!cluster -->\n)```(toml|sh|python)\n(.*?)```", re.DOTALL)
RUNS_HERE = "<!-- runs here -->\n"  # over Python that must run before the commands after it
OUTPUT = re.compile(r"(?<=<!-- output -->\n```text\n)(?:(?!```).*\n)*")
BETWEEN_BLOCKS = "-- next block --\n"
COLOURS = 128  # enough for smooth lines and colour maps, in far fewer bytes
MARGIN = 8  # pixels

Runner = Callable[..., tuple[str, str]]  # from arguments to stdout and stderr


def run_python(*arguments: str) -> tuple[str, str]:
    """Return what Python prints to stdout and to stderr, or raise if it fails."""
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        timeout=600,
    )
    if done.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stderr}")
    return done.stdout, done.stderr


def run_command(*words: str) -> tuple[str, str]:
    return run_python("-m", "pytwpa", *words)


def commands_in(block: str) -> Iterator[list[str]]:
    """Yield the arguments of each line that calls pytwpa."""
    for line in block.splitlines():
        words = shlex.split(line, comments=True)
        if words and words[0].endswith("pytwpa"):
            yield words[1:]


def run_page(
    text: str, command: Runner = run_command, python: Runner = run_python
) -> dict[int, str]:
    """Run a page in the current folder, and return each block's output by its place in the text."""
    printed, scripts = {}, {}
    for block in CODE.finditer(text):
        language, body = block.groups()
        if language == "toml":
            Path(body.split()[1]).write_text(body, encoding="utf-8")
        elif language == "python" and text.endswith(RUNS_HERE, 0, block.start()):
            Path("step.py").write_text(body, encoding="utf-8")
            printed[block.start()] = python("step.py")[0]
        elif language == "python":
            scripts[block.start()] = body
        else:
            printed[block.start()] = ""
            for words in commands_in(body):
                summary, remarks = command(*words)
                # A terminal shows the warnings, but wipes the progress bar.
                warnings = re.findall(r"^warning: .*\n", remarks, re.MULTILINE)
                printed[block.start()] += summary + "".join(warnings)
    if scripts:
        script = f"print({BETWEEN_BLOCKS!r}, end='')\n".join(scripts.values())
        Path("page.py").write_text(script, encoding="utf-8")
        output, remarks = python("page.py")
        if remarks:
            raise RuntimeError(f"The page's Python complained:\n{remarks}")
        printed |= zip(scripts, output.split(BETWEEN_BLOCKS), strict=True)
    return printed


def with_outputs(text: str, printed: dict[int, str]) -> str:
    """Return the page with each output block holding what the code before it printed."""

    def output_before(block: re.Match[str]) -> str:
        nearest = max(place for place in printed if place < block.start())
        lines = [line.rstrip() for line in printed[nearest].splitlines()]
        return "\n".join(lines).strip("\n") + "\n"

    return OUTPUT.sub(output_before, text)


def pictures_of(page: Path) -> dict[Path, Path]:
    """Map each picture that a page shows to the file that its code wrote in the current folder."""
    pattern = rf"\]\(([\w/]*figures/{page.stem.lower()}/[\w-]+\.png)\)"
    found = {}
    for link in re.findall(pattern, page.read_text(encoding="utf-8")):
        written = list(Path().rglob(Path(link).name))
        if len(written) != 1:
            raise RuntimeError(f"{page.name} shows {link}, but its code wrote {written}.")
        found[page.parent / link] = written[0]
    return found


def shrunk(picture: Image.Image) -> Image.Image:
    """Return a picture with few colours and a narrow margin."""
    drawn = picture.crop(ImageOps.invert(picture).getbbox())
    framed = ImageOps.expand(drawn, MARGIN, "white")
    # Unlike the default method, this one keeps the colours of thin lines.
    return framed.quantize(COLOURS, Image.Quantize.MAXCOVERAGE)


def renew(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    page.write_text(with_outputs(text, run_page(text)), encoding="utf-8")
    for shown, written in pictures_of(page).items():
        shown.parent.mkdir(exist_ok=True)
        with Image.open(written) as picture:
            shrunk(picture.convert("RGB")).save(shown, optimize=True)


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            renew(chosen)
        print(chosen.relative_to(ROOT))
