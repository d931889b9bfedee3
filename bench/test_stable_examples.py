"""Every bundled example, but the published ones, must be stable enough to be made."""

import pytest
from cases import sized

import pytwpa as tw
from pytwpa.design.design_file import example_names

OWN_EXAMPLES = [name for name in example_names() if not name.endswith("-published")]
SLOWEST = 1e6  # per second, as for the optimiser's winner


@pytest.mark.long
@pytest.mark.parametrize("name", sized(OWN_EXAMPLES, ["flux-pumped"]))
def test_an_example_is_stable(name, benchmark):
    design = tw.read_design(name)
    point = tw.solve_pump(design.circuit(), design.drives())
    verdict = benchmark.pedantic(lambda: tw.stability(point, slowest=SLOWEST), rounds=1)
    assert verdict.stable is True, verdict
