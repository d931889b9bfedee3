"""Parses the command line, and turns every expected failure into a message and an exit code."""

import argparse
import atexit
import gc
import json
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from pytwpa._version import __version__
from pytwpa.base.errors import TwpaError, collected_warnings
from pytwpa.cli.output import INTERRUPTED, Output, printable
from pytwpa.cli.painter import painter_for

_FORMATS = ("json", "julia", "josim", "ngspice", "components", "results", "touchstone", "design")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pytwpa",
        description="Design and simulate traveling-wave parametric amplifiers.",
        epilog="Try: pytwpa run ktwpa",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pytwpa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, module: str, summary: str, *, out: str | None = "FILE's name, then -results"
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False
        )
        sub.set_defaults(module=module)
        sub.add_argument("--json", action="store_true", help="print the summary as JSON")
        sub.add_argument(
            "--quiet", "-q", action="store_true", help="print only warnings and errors"
        )
        if name not in ("new", "info"):
            sub.add_argument(
                "file",
                metavar="FILE",
                help="a design file, a netlist, a saved result, or a bundled example's name",
            )
            sub.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="change a key, as in pump.current=22uA",
            )
            sub.add_argument(
                "--port",
                action="append",
                default=[],
                metavar="N=NODE,NODE",
                help="name a SPICE netlist's port, as in 1=in,0",
            )
            sub.add_argument(
                "--convention",
                type=str.lower,
                choices=("spice", "josephsoncircuits"),
                help="whose rule orients the netlist's coupled coils",
            )
            sub.add_argument(
                "--dialect",
                type=str.lower,
                choices=("josim", "wrspice", "ngspice"),
                help="the program that a SPICE netlist was written for",
            )
        if out is not None:
            sub.add_argument(
                "--out", "-o", metavar="DIR", help=f"the folder to write to (default: {out})"
            )
            sub.add_argument("--no-plots", action="store_true", help="write no pictures")
        return sub

    run = command("run", "simulate", "simulate a design, and write results and plots")
    run.add_argument(
        "--measured",
        action="append",
        default=[],
        metavar="FILE",
        help="lay Touchstone or CSV data over the S-parameters",
    )
    command("design", "synthesise", "print the components and bands, and draw the line")
    compress = command(
        "compress", "simulate", "find gain against signal power, the 1 dB point and IP3"
    )
    sensitivity = command(
        "sensitivity", "simulate", "show which cells' errors cost the most gain and ripple"
    )
    stability = command("stability", "stability", "look for modes that grow, and name their cause")
    stability.add_argument(
        "--slowest",
        type=float,
        metavar="RATE",
        help="the slowest growth that counts, from 1e3 to 1e10 per second (default: 5e6)",
    )
    stability.add_argument(
        "--margin",
        action="store_true",
        help="also find the margin in pump power, which takes ten times as long",
    )
    transient = command("transient", "time_domain", "follow pulses and tones in time")
    readout = command("readout", "time_domain", "find the crosstalk between the tones of [readout]")
    for sub in (run, compress, sensitivity, stability, transient, readout):
        sub.add_argument("--threads", type=int, metavar="N", help="default: every core allowed")
    sweep = command(
        "sweep",
        "explore",
        "simulate over the keys in [sweep]; run it again to resume",
        out="FILE's name, then -sweep",
    )
    chips = command(
        "yield",
        "explore",
        "simulate the chips of [yield]; run it again to resume",
        out="FILE's name, then -yield",
    )
    optimize = command(
        "optimize", "optimise", "design or vary a line until it meets its [target]", out=None
    )
    optimize.add_argument(
        "--out", "-o", metavar="NEW.toml", help="default: FILE's name, then -optimized.toml"
    )
    optimize.add_argument(
        "--minutes",
        type=float,
        default=10.0,
        help="begin no new step after this long (default: 10)",
    )
    optimize.add_argument("--no-plots", action="store_true", help="write no picture")
    for sub in (sweep, chips, optimize):
        sub.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
        sub.add_argument("--workers", type=int, metavar="N", help="default: every core allowed")
    fit = command("fit", "fitting", "match a design to the measured traces in its [fit]", out=None)
    fit.add_argument(
        "--out", "-o", metavar="NEW.toml", help="default: FILE's name, then -fitted.toml"
    )
    fit.add_argument(
        "--minutes", type=float, default=10.0, help="begin no new step after this (default: 10)"
    )
    fit.add_argument("--threads", type=int, metavar="N", help="default: every core allowed")
    fit.add_argument("--no-plots", action="store_true", help="write no picture")
    export = command(
        "export",
        "convert",
        "write a circuit, or a result (.nc), in another tool's format",
        out=None,
    )
    export.add_argument(
        "--out",
        "-o",
        required=True,
        metavar="FILE",
        help=".json, .jl, .cir, .csv, .s2p, .ts, or .toml for a chip as built",
    )
    export.add_argument("--format", type=str.lower, choices=_FORMATS, help="default: by the suffix")
    new = command("new", "convert", "write a commented design file to start from", out=None)
    new.add_argument(
        "example",
        nargs="?",
        type=str.lower,
        metavar="EXAMPLE",
        help="left out, the examples are listed",
    )
    new.add_argument("--out", "-o", metavar="FILE", help="default: EXAMPLE.toml")
    command("info", "convert", "print the version, the instruction set and the threads", out=None)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words and not words[0].startswith("-"):
        words[0] = words[0].lower()  # the command
    arguments = _parser().parse_args(words)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # BLAS is used only on small matrices here, and its idle threads would spin on our cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries' modules live to the end, so looking for garbage among them is wasted time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        with (
            painter_for(arguments) as arguments.painter,
            collected_warnings() as notes,
            Output(arguments, notes) as output,
        ):
            handler = getattr(
                import_module(f"pytwpa.cli.{arguments.module}"), f"{arguments.command}_command"
            )
            return int(handler(arguments, output) or 0)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (TwpaError, OSError, MemoryError) as error:
        message = (
            "Out of memory. Use fewer frequencies, sidebands or cells."
            if isinstance(error, MemoryError)
            else str(error)
        )
        print(f"error: {printable(message)}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": message}))
        return 1
