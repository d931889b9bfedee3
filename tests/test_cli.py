import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from circuits import JPA, SMALL_DESIGN, small_design

import pytwpa as tw
from pytwpa.formats.measured.reader import read_traces

TARGET = """
# What it should do
[target]
band = ["6 GHz", "6.5 GHz"]
gain = "1.5 dB"
ripple = "0.5 dB"
points = 6
vary = { "pump.current" = ["0.2 uA", "0.7 uA"], "pump.frequency" = ["6.6 GHz", "8 GHz"] }
"""


def pictures(folder):
    found = sorted(Path(folder).glob("*.png"))
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in found)
    return [path.stem for path in found]


def test_new_then_run_writes_a_summary_a_result_and_plots(cli):
    assert cli("new", "flux-pumped", "--out", "amp.toml")[0] == 0
    assert cli("new", "flux-pumped", "--out", "amp.toml")[::2] == (
        1,
        "error: amp.toml exists, and is left as it is. Choose another name with --out.\n",
    )
    code, out, err = cli("run", "amp.toml")
    assert code == 0
    assert all(
        label in out for label in ("Peak gain", "3 dB bandwidth", "Ripple", "QE", "Convergence")
    )
    assert "Solving the pump" in err
    assert pictures("amp-results") == [
        "idlers",
        "noise",
        "pump",
        "quantum-efficiency",
        "s-parameters",
        "squeezing",
    ]
    assert f"{tw.load('amp-results/result.nc').gain_db(1, 1).max():.2f} dB" in out


def test_the_bandwidth_of_a_resonant_amplifier_follows_its_gain(cli):
    """√G × bandwidth is the resonator's linewidth, which the unpumped phase gives."""
    summary = json.loads(cli("run", "flux-pumped", "--json", "--no-plots")[1])
    design = tw.read_design("flux-pumped")
    phase = np.angle(
        tw.simulate(design.circuit(), design.drives()[1:], [5.156e9, 5.156e9 + 1e4]).s(1, 1)
    )
    linewidth = 4e4 / abs(np.diff(np.unwrap(phase))[0])
    assert 10 ** (summary["peak_gain_db"] / 20) * summary["bandwidth"] == pytest.approx(
        linewidth, rel=0.1
    )


def test_a_netlist_runs_from_the_command_line_under_measured_data(cli):
    Path("amp.json").write_text(json.dumps({"rows": JPA}))
    Path("data.csv").write_text("f (GHz),$\\bad{ S11\n4.7,1\n4.75,13\n")
    settings = [
        "pump.frequency=4.75001GHz",
        "pump.current=5.65 nA",
        "signal.start=4.75e9",
        "signal.stop=4.8GHz",
        "signal.points=3",
    ]
    code, out, err = cli(
        "run", "amp.json", *(f"--set={s}" for s in settings), "--measured", "data.csv", "--json"
    )
    assert (code, err) == (0, "")
    assert json.loads(out)["peak_gain_db"] == pytest.approx(13.30234, abs=2e-5)
    assert cli("export", "amp.json", "-o", "amp.cir", "--quiet") == (0, "", "")
    assert cli("export", "amp.cir", "--port", "1=1,0", "-o", "again.json")[0] == 0
    assert cli("export", "amp-results/result.nc", "-o", "amp.s1p")[0] == 0
    assert read_traces("amp.s1p")[0].db[0] == pytest.approx(13.30234, abs=2e-5)


def test_design_prints_components_and_bands_and_flags_limits(cli):
    code, out, err = cli("design", "ktwpa", "--set", 'fabrication.inductance=["5 pH", "1 nH"]')
    assert code == 0
    assert all(
        text in out
        for text in (
            "4.925128 nH",
            "above 1 nH",
            "below 5 pH",
            "9.69627 GHz to 9.70995 GHz",
            "coupled-mode estimate",
        )
    )
    assert "1112 components are outside" in err
    assert pictures("ktwpa-results") == [
        "dispersion",
        "phase-mismatch",
        "schematic",
        "transmission",
    ]


def test_the_studies_run_and_plot(cli):
    tables = (
        '[sweep]\n"pump.current" = ["0.3 uA", "0.4 uA", "9 uA"]\n[yield]\nsamples = '
        '4\nnonlinear.element = "1 %"\n'
    )
    Path("a.toml").write_text(
        f'{SMALL_DESIGN}{TARGET}{tables}[compress]\nfrequency = "6.43 GHz"\nstart = -110\nstop = '
        "-95\npoints = 3\n"
    )
    assert json.loads(cli("sweep", "a.toml", "--workers", 1, "--json")[1])["counts"] == {
        "ok": 2,
        "not converged": 1,
    }
    assert pictures("a-sweep") == ["band-gain", "bandwidth", "gain", "peak-gain", "ripple"]
    assert "meet [target] (95% interval" in cli("yield", "a.toml", "--workers", 1)[1]
    assert "First-order spread" in cli("sensitivity", "a.toml")[1]
    assert "IP3" in cli("compress", "a.toml")[1]
    assert pictures("a-yield") + pictures("a-results") == [
        "percentiles",
        "compression",
        "intermodulation",
        "sensitivity",
    ]


def test_optimize_meets_a_target_and_keeps_the_files_comments(cli):
    Path("a.toml").write_text(SMALL_DESIGN + TARGET)
    code, out, _ = cli("optimize", "a.toml", "--out", "new/b.toml", "--workers", 1)
    assert (code, out.count("Met")) == (0, 3)
    before, after = (Path(name).read_text().splitlines() for name in ("a.toml", "new/b.toml"))
    changed = [new for old, new in zip(before, after, strict=True) if old != new]
    assert [line.split()[0] for line in changed] == ["frequency", "current"]
    assert changed[1].endswith("     # peak")
    gain = tw.read_design("new/b.toml").simulate(signal=np.linspace(6e9, 6.5e9, 333)).gain_db()
    assert gain.min() >= 1.5 > small_design().simulate().gain_db().max()
    assert np.ptp(gain) <= 0.5
    assert pictures("new") == ["b"]


def test_a_missed_target_exits_non_zero_and_still_writes_the_best_design(cli):
    Path("a.toml").write_text(
        SMALL_DESIGN + TARGET.replace('"1.5 dB"', '"30 dB"\npeak_current = 0.7')
    )
    code, out, err = cli("optimize", "a.toml", "--workers", 1, "--no-plots")
    assert code == 1
    assert "MISSED" in out
    assert "The target was missed: gain. " in err  # the limit on current still holds
    assert (
        tw.read_design("a-optimized.toml").simulate().gain_db().max()
        > small_design().simulate().gain_db().max()
    )


def test_ctrl_c_in_the_coarse_search_keeps_its_best_sample(tmp_path):
    (tmp_path / "a.toml").write_text(SMALL_DESIGN + TARGET)
    design, kept = tw.read_design(tmp_path / "a.toml"), []

    def interrupt(text, _share):
        if "16 of 32" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tw.optimize(design, workers=1, progress=interrupt, on_improvement=kept.append)
    before, after = (
        d.simulate(signal=[6.2e9]).gain_db() for d in (design, design.with_values(kept[-1]))
    )
    assert after > before + 0.3


def test_a_robust_optimum_holds_at_the_corners_and_ctrl_c_keeps_the_best(cli, monkeypatch):
    Path("a.toml").write_text(
        f'{SMALL_DESIGN}{TARGET.replace("0.5 dB", "1 dB")}robust = {{ "pump.current" = "3 %" }}\n'
    )
    best = tw.optimize(tw.read_design("a.toml"), workers=1)
    weaker = best.design.with_values({"pump.current": 0.97 * best.design.drives()[0].current})
    assert best.met
    assert weaker.simulate(signal=np.linspace(6e9, 6.5e9, 50)).gain_db().min() >= 1.5

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pytwpa.studies.optimise.optimiser._Search.verify", interrupt)
    code, _, err = cli("optimize", "a.toml", "--workers", 1, "--quiet")
    assert (code, "The best design so far is in a-optimized.toml" in err) == (130, True)
    assert tw.read_design("a-optimized.toml").simulate(signal=[6.2e9]).gain_db()[0] > 1.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "ktwap"], "Did you mean 'ktwpa'"),
        (["run", "a.tom"], "no such file. Did you mean 'a.toml'"),
        (["run", "."], "not a plain file|no such file"),
        (["run", "a.toml", "--out", "a.toml/x"], "is a file"),
        (["run", "a.toml", "--set", "pump"], "KEY=VALUE"),
        (["run", "a.toml", "--set", "pump.current=9uA"], "did not converge past"),
        (["run", "a.toml", "--threads", "0"], "threads must be"),
        (["sweep", "a.toml"], r"needs a \[sweep\]"),
        (["compress", "a.toml"], r"needs a \[compress\]"),
        (["optimize", "a.toml"], r"needs a \[target\]"),
        (["export", "a.toml", "-o", "a.xyz"], "names no format"),
        (["export", "a.toml", "-o", "a.toml"], "would be overwritten"),
        (["export", "broken.nc", "-o", "a.csv"], "is damaged"),
    ],
)
def test_bad_input_gives_one_clear_error(cli, arguments, message):
    import re

    Path("a.toml").write_text(SMALL_DESIGN)
    Path("broken.nc").write_text("not netCDF")
    code, out, err = cli(*arguments, "--quiet")
    assert (code, out) == (1, "")
    assert re.fullmatch(f"error: .*({message}).*\n", err)
    assert sorted(os.listdir()) == ["a.toml", "broken.nc"]


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_info_names_the_instruction_set_in_use():
    assert (
        json.loads(
            python(
                "from pytwpa.cli.main import main; main(['info', '--json'])", PYTWPA_ISA="baseline"
            )
        )["instruction_set"]
        == "baseline"
    )


def test_importing_is_light_and_every_export_exists():
    heavy = "{'numba', 'xarray', 'matplotlib', 'pydantic', 'skrf', 'rich'}"
    assert (
        python(
            f"import sys, pytwpa.cli.main, pytwpa as tw; tw.simulate; print({heavy} & "
            "set(sys.modules))"
        )
        == "set()\n"
    )
    for module in (tw, tw.elements, tw.synthesis, tw.dispersion, tw.plot):
        assert all(hasattr(module, name) for name in module.__all__)


def test_a_second_process_compiles_nothing():
    script = (
        "import pytwpa as tw; tw.dispersion.determinant([0], [1]); k = tw.dispersion.kernels;"
        "tw.dispersion.bloch(tw.read_design('ktwpa').cells(), [1e9]).k;"
    )
    script += "kernels = k.cascade, k.forward_wave, k.winding, k.log_product;"
    script += "print(sum(len(f.stats.cache_misses) for f in kernels))"
    assert [python(script) for _ in range(2)][1] == "0\n"
