import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pytwpa.solver.model import graph


@given(st.integers(0, 300), st.integers(0, 400), st.integers(0, 10**6))
def test_connected_parts_are_labelled_as_scipy_labels_them(nodes, count, seed):
    pairs = np.random.default_rng(seed).integers(-1, nodes, (count, 2))
    joined = coo_array((np.ones(count), tuple(pairs.T % (nodes + 1))), shape=(nodes + 1,) * 2)
    expected = connected_components(joined, directed=False)[1]
    assert graph.components(nodes, pairs).tolist() == expected.tolist()
