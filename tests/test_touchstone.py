"""Touchstone files, against closed forms and scikit-rf's conversions."""

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

import pytwpa as tw
from pytwpa import elements as el
from pytwpa.formats.touchstone.networks import parse_table, read_table, to_network, touchstone_text
from pytwpa.formats.touchstone.reader import parse_scattering

HEAD = "# GHz S RI R 50\n"
ROWS = "1 0 0 .7 0 .2 0 0 0\n9 0 0 .7 0 .2 0 0 0\n"
ONE_WAY = np.array([[0, 0.2], [0.7, 0]])


def row(values, frequency=1):
    pairs = (f"{z.real!r} {z.imag!r}" for z in np.ravel(values).astype(complex).tolist())
    return f"{frequency} {' '.join(pairs)}\n"


def version_2(ports, keywords, data, options=HEAD):
    head = f"[Version] 2.0\n{options}[Number of Ports] {ports}\n"
    return f"{head}{keywords}\n[Network Data]\n{data}[End]\n"


def first_s(text, name="a.s2p"):
    return parse_scattering(text, name).s[0]


def random_impedance_matrix(seed, ports):
    rng = np.random.default_rng(seed)
    parts = rng.uniform(-8, 8, (2, ports, ports))
    return 60 * np.eye(ports) + parts[0] + 1j * parts[1]


def s_of(z, reference=50.0):
    root = np.sqrt(np.broadcast_to(reference, len(z)))
    scaled, one = z / np.outer(root, root), np.eye(len(z))
    return (scaled - one) @ np.linalg.inv(scaled + one)


# 25 Ω in series, then 100 Ω to ground: each matrix in ohms and siemens, and its powers of R.
PAD = {
    "Z": ([[125, 100], [100, 100]], [[1, 1], [1, 1]]),
    "Y": ([[0.04, -0.04], [-0.04, 0.05]], [[-1, -1], [-1, -1]]),
    "H": ([[25, 1], [-1, 0.01]], [[1, 0], [0, -1]]),
    "G": ([[0.008, -0.8], [0.8, 20]], [[-1, 0], [0, 1]]),
}


@pytest.mark.parametrize("parameter", PAD)
def test_version_1_is_normalised_and_version_2_is_not(parameter):
    matrix, powers = map(np.array, PAD[parameter])
    right = s_of(np.array(PAD["Z"][0]), 75)
    options = f"# GHz {parameter} RI R 75\n"
    assert first_s(options + row((matrix / 75.0**powers).T)) == pytest.approx(right)
    text = version_2(2, "[Two-Port Data Order] 12_21", row(matrix), options)
    assert first_s(text) == pytest.approx(right)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from(["power", "pseudo", "traveling"]))
def test_complex_references_keep_their_wave_definition(seed, ports, definition):
    z = random_impedance_matrix(seed, ports)
    reference = np.diag(random_impedance_matrix(seed + 1, ports)) * (0.7 + 0.3j)
    s = skrf.network.z2s(z[None], reference[None], s_def=definition)
    comment = f"! S-parameter uses the {definition} definition\n" * (definition != "traveling")
    data = row(s[0].T if ports == 2 else s[0])
    text = f"{comment}# GHz S RI\n{data}! Port Impedance{row(reference[:1], '').strip()}\n"
    text += f"! {row(reference[1:], '')}"
    assert first_s(text, f"a.s{ports}p") == pytest.approx(s_of(z))
    network = skrf.Network(f=[1e9], f_unit="Hz", s=s, z0=reference[None], s_def=definition)
    assert read_table(network, None).data[0] == pytest.approx(s_of(z))


def test_a_wire_between_complex_references_is_still_a_wire():
    text = "# GHz S RI\n1 0 0 1 0 1 0 0 0\n! Port Impedance 40 20 40 20\n"
    assert first_s(text) == pytest.approx(np.array([[0, 1], [1, 0]]), abs=1e-14)


@pytest.mark.parametrize("ports", [2, 3])
@pytest.mark.parametrize("order", ["12_21", "21_12"])
@pytest.mark.parametrize(
    ("shape", "half"), [("Lower", np.tril_indices), ("Upper", np.triu_indices)]
)
def test_triangular_matrices(ports, order, shape, half):
    s = s_of(random_impedance_matrix(0, ports))
    s += s.T
    keywords = f"[Two-Port Data Order] {order}\n[Matrix Format] {shape}"
    assert first_s(version_2(ports, keywords, row(s[half(ports)]))) == pytest.approx(s)


@pytest.mark.parametrize("parameter", "SZY")
def test_mixed_mode_becomes_single_ended(parameter):
    z, reference = random_impedance_matrix(3, 3), [40, 75, 40]
    half = np.sqrt(0.5)
    of_waves = np.array([[half, 0, half], [0, 1, 0], [-half, 0, half]])
    of_voltages = np.array([[0.5, 0, 0.5], [0, 1, 0], [-1, 0, 1]])
    mixed = {"S": of_waves @ s_of(z, reference) @ of_waves.T, "Z": of_voltages @ z @ of_voltages.T}
    mixed["Y"] = np.linalg.inv(mixed["Z"])
    keywords = "[Reference] 40\n75 40\n[Mixed-Mode Order] C1,3 S2\nD3,1"
    text = version_2(3, keywords, row(mixed[parameter]), f"# GHz {parameter} RI\n")
    assert first_s(text, "a.ts") == pytest.approx(s_of(z, reference))


@pytest.mark.parametrize(
    "text",
    [
        "# RI\n" + ROWS,
        "#r 50 ri S GHZ ! not MA\n" + ROWS,
        "#\n" + ROWS,
        "# MHz DB\n1D3 -inf 0 -3.0980391997 0 -13.9794000867 0 -inf 0\n"
        "9e3 -inf 0 -3.0980391997 0 -13.9794000867 0 -inf 0\n",
        "! Port Impedance: 50 ohm\n! Gamma is small\n! Port Impedance 50\n" + HEAD + ROWS,
        HEAD + ROWS + "! noise\n2 1.5 .3 20 .4\n12 1.6 .3 20 .4\n",
        HEAD + ROWS + "9 1.5 .3 20 .4\n",
        HEAD + "1 0 0 .7 0\n.2 0 0 0\n9 0 0 .7 0\n.2 0 0 0\n",
        HEAD + "9 0 0 .7 0 .2 0 0 0\n" + HEAD + ROWS,
        version_2(
            2, "[Two-Port Data Order] 21_12 ! not 12_21", ROWS + "[Noise Data]\n20 1 0 0 9\n"
        ),
        version_2(
            2,
            "[two-port data order] 12_21 ! 21_12\n[Begin Information]\n[Any] 1\n[End Information]",
            "1 0 0 .2\n0 .7 0 0 0\n9\n0 0 .2 0 .7 0 0 0\n",
        ),
    ],
)
@pytest.mark.parametrize("name", ["a.S2P", "a.txt"])
def test_one_network_written_in_many_ways(text, name):
    table = parse_table(text, name, None)
    assert table.frequency.tolist() == [1e9, 9e9]
    assert table.data == pytest.approx(np.array([ONE_WAY, ONE_WAY]))
    assert table.impedances.tolist() == [50, 50]


def test_a_second_sweep_is_not_noise_data(tmp_path):
    (tmp_path / "a.s2p").write_text(HEAD + ROWS + "5 0 0 .1 0 .1 0 0 0\n12 0 0 .3 0 .3 0 0 0\n")
    result = tw.simulate(el.n_port(tmp_path / "a.s2p"), [], [1e9, 5e9, 9e9, 12e9])
    assert result.s(2, 1) == pytest.approx([0.7, 0.1, 0.7, 0.3])


def test_each_port_may_have_a_resistance_in_the_option_line():
    assert parse_table("# RI R 50 75\n" + ROWS, "a.s2p", None).impedances.tolist() == [50, 75]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1 0 0\n2 0 0\n3 0 0\n", "line 2: this frequency has 3 numbers"),
        (HEAD + ROWS + "10 0 0 .7 0\n", "line 4: this frequency has 5 numbers"),
        (HEAD + ROWS + "9 0 0 .1 0 .2 0 0 0\n", "line 4 repeats the frequency of line 3"),
        (HEAD + ROWS + "10 nan 0 0 0 0 0 0 0\n", "line 4: a value is not finite"),
        (HEAD + ROWS.replace(".", "0,"), "line 2: '0,7' is not a number"),
        (HEAD + ROWS + "# MHz S RI R 50\n" + ROWS, "line 4: the options change"),
        (HEAD + ROWS + "! Port Impedance 40 0 40 0\n", '2 frequencies, but 1 "! Port Imp'),
        ("# GHz S RI R 0\n" + ROWS, "must be a positive number"),
        ("# GHz S RI R 50 50 50\n" + ROWS, "2 ports, but 3 reference"),
        ("# GHz S RI MA\n" + ROWS, "both ri and ma"),
        ("# GHz Z RI\n1 -1 0 0 0 0 0 -1 0\n", "no S-parameters"),
        (HEAD + "[Matrix Format] Lower\n" + ROWS, "belongs to version 2"),
        (version_2(2, "[Mixed-Mode Order] D1,2 S1", ROWS), "each port in one S"),
        (version_2(2, "[Reference] 50 75\n[Mixed-Mode Order] D1,2 C1,2", ROWS), "same reference"),
        (version_2(2, "[Sparse Matrix Mapping]", ROWS), "line 4: .* not a keyword"),
        (HEAD, "holds no data"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(tw.InputError, match=f"a.s2p: .*{message}"):
        parse_table(text, "a.s2p", None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS, "no option line"),
        (version_2(2, "", ROWS), "21_12 is assumed"),
        (version_2(1, "[Number of Frequencies] 2", "1 0 0\n"), "is 2, but it holds 1"),
        ("# RI R (40+20j)\n" + ROWS, "power waves are assumed"),
        ("! Port Impedance 75\n" + HEAD + ROWS, "line 1: .* only a comment"),
        (HEAD + "1 0 0 0 0 0 0 0 0\n! Port Impedance 30 0 30 0\n", "contradict"),
        ("# RI\n1 0 0 0 0 0 0 0 0\n! Port Impedance 50 0 9 0\n! 9 0 50 0\n", "coupled"),
    ],
)
def test_assumptions_are_announced(text, message):
    with pytest.warns(tw.TwpaWarning, match=message):
        parse_scattering(text, "a.s2p")


def test_a_mixed_mode_network_is_announced():
    network = skrf.Network(f=[1e9], f_unit="Hz", s=np.zeros((1, 4, 4)), z0=50)
    network.se2gmm(p=2)
    with pytest.warns(tw.TwpaWarning, match="gmm2se"):
        el.n_port(network)


@pytest.mark.parametrize("ports", [1, 2, 3, 5])
@pytest.mark.parametrize("step", [0, 12.5])
@pytest.mark.parametrize("suffix", [".s{}p", ".ts"])
def test_what_is_written_is_read_back(ports, step, suffix):
    s = np.array([s_of(random_impedance_matrix(seed, ports)) for seed in range(2)])
    frequency, impedances = np.array([4.123456789012e9, 5e9]), 50 + step * np.arange(ports)
    suffix = suffix.format(ports)
    found = parse_scattering(
        touchstone_text(to_network(frequency, s, impedances), suffix), f"a{suffix}"
    )
    assert found.frequency.tolist() == frequency.tolist()
    assert found.impedances.tolist() == impedances.tolist()
    assert found.s == pytest.approx(s, abs=1e-15)
