"""`pytwpa export`, `new` and `info`."""

import argparse
import platform
from pathlib import Path

from pytwpa._version import __version__
from pytwpa.base.errors import InputError, suggestion
from pytwpa.base.files import read_text, write_text
from pytwpa.cli.output import Output
from pytwpa.design.design_file import EXAMPLES, example_names


def export_command(arguments: argparse.Namespace, output: Output) -> None:
    from pytwpa.cli.inputs import design_from  # defers pydantic and scipy, for `new`
    from pytwpa.exchange.export import export
    from pytwpa.exchange.load import load

    if Path(arguments.out).resolve() == Path(arguments.file).resolve():
        raise InputError(
            f"{arguments.out} is the input, and would be overwritten. Choose another name."
        )
    source = (
        load(arguments.file) if arguments.file.lower().endswith(".nc") else design_from(arguments)
    )
    export(source, arguments.out, format=arguments.format)
    output.line("Wrote", arguments.out, files=[arguments.out])


def new_command(arguments: argparse.Namespace, output: Output) -> None:
    names = example_names()
    if arguments.example is None:
        summaries = {
            name: read_text(EXAMPLES / f"{name}.toml").split("\n")[0].lstrip("# ") for name in names
        }
        output.table(("example", ""), summaries.items(), examples=summaries)
        return
    if arguments.example not in names:
        raise InputError(
            f"There is no example {arguments.example!r}.{suggestion(arguments.example, names)} "
            f"They are {', '.join(names)}."
        )
    target = Path(arguments.out or f"{arguments.example}.toml")
    if target.exists():
        raise InputError(f"{target} exists, and is left as it is. Choose another name with --out.")
    write_text(target, read_text(EXAMPLES / f"{arguments.example}.toml"))
    output.line("Wrote", f"{target}. Edit it, then try: pytwpa run {target}", files=[str(target)])


def info_command(arguments: argparse.Namespace, output: Output) -> None:
    from pytwpa.solver import backend  # defers the compiled core

    isa, threads = backend.instruction_set(), backend.thread_count(None)
    output.line("pytwpa", __version__, version=__version__)
    output.line(
        "Python",
        f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        python=platform.python_version(),
    )
    output.line(
        "Instruction set",
        f"{isa} (this processor can run {', '.join(backend.LANES)})",
        instruction_set=isa,
        available=list(backend.LANES),
    )
    output.line("Threads", str(threads), threads=threads)
