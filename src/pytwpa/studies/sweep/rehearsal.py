"""Finds what is wrong at every point of a sweep, before anything is run or written."""

import numpy as np

from pytwpa.base import checks
from pytwpa.base.errors import ConvergenceError, InputError, SynthesisError, collected_warnings
from pytwpa.base.limits import MemoryLimitError, check_limit
from pytwpa.circuit.drives import split_drives
from pytwpa.circuit.two_level import UNSTATED
from pytwpa.solver.labelling import Baths
from pytwpa.solver.model.network import network_of
from pytwpa.solver.model.tones import Truncation
from pytwpa.studies.sweep.axes import Grid
from pytwpa.studies.sweep.jobs import Case, Source

_MOST_TRIED = 64  # points. They are only built, and the first that is sound ends the search


def _check(case: Case) -> None:
    """Raise what the solver would, of the ports and the options."""
    pumps, biases = split_drives(case.drives)
    network, options = network_of(case.circuit), case.options
    for port in [pump.port for pump in pumps] + [bias.port for bias in biases]:
        network.port_index(port)
    tones = len({pump.frequency for pump in pumps})
    check_limit("tones", tones)
    checks.one_of(options.get("dc"), "dc", (None, True, False))
    if tones and options.get("harmonics") is not None:
        Truncation.parse(options["harmonics"], tones, "harmonics", 1, options.get("max_order"))
    if tones and options.get("sidebands") is not None:
        Truncation.parse(options["sidebands"], tones, "sidebands", 0)
    loss_temperature = options.get("loss_temperature", UNSTATED)
    Baths.parse(network, options.get("port_temperature", 0.0), loss_temperature)


def rehearse(source: Source, grid: Grid, *, remote: bool) -> None:
    """Raise if no point can be simulated. `remote` workers may have more memory than is here."""
    # Drawn at random, since evenly spaced points could all share one key's value.
    count = min(len(grid), _MOST_TRIED)
    errors: list[InputError | SynthesisError] = []
    for index in np.sort(np.random.default_rng(0).choice(len(grid), count, replace=False)):
        try:
            with collected_warnings():
                _check(source.case(grid.point(int(index)), 1))
        except ConvergenceError:
            return
        except (InputError, SynthesisError) as error:
            if remote and isinstance(error, MemoryLimitError):
                return
            errors.append(error)
        else:
            return
    # Reasons that change from point to point may spare one that was not tried.
    if count == len(grid) or len(set(map(str, errors))) == 1:
        first = next((error for error in errors if isinstance(error, InputError)), errors[0])
        raise type(first)(f"{first} No point that was tried can be simulated, so none was run.")
