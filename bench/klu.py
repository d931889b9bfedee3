"""The baseline: SuiteSparse's KLU on the full small-signal matrix, as a general solver uses it.

The pattern is analysed and factored once. Each frequency then costs a refactor and one solve per
port and mode. Assembly is not timed.
"""

import ctypes
import ctypes.util
import time

import numpy as np

from pytwpa.solver.model import graph, sparse
from pytwpa.solver.model.tones import Truncation
from pytwpa.solver.operating_point import steady_of
from pytwpa.solver.signal.linearised import Linearised

LIBRARY = ctypes.util.find_library("klu")


def _pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


class Klu:
    def __init__(self, point, sidebands):
        self.system = Linearised(
            steady_of(point), Truncation.parse(sidebands, 1, "sidebands", 0), 1
        )
        self.klu = ctypes.CDLL(LIBRARY)
        self.klu.klu_analyze.restype = self.klu.klu_z_factor.restype = ctypes.c_void_p
        self.common = ctypes.create_string_buffer(1024)
        self.klu.klu_defaults(self.common)
        self.symbolic = self.numeric = None
        network, modes = self.system.network, len(self.system.labels)
        self.ports = np.kron(
            graph.incidence(network.size, network.port_nodes).toarray(), np.eye(modes)
        )

    def matrix(self, frequency):
        system, network = self.system, self.system.network
        diagonal = np.arange(len(system.labels))
        values = network.stamp_values(frequency + system.offsets)
        linear = sparse.block_matrix(
            network.size, network.stamps, diagonal, diagonal, values, len(diagonal)
        )
        mixing = system.slopes[:, system.harmonic_of.T]
        matrix = linear + sparse.dense_blocks(network.size, network.mixer_nodes, mixing)
        matrix.sort_indices()
        return matrix

    def solve(self, frequency):
        """Return the seconds that KLU took, and the flux at each port for a drive at each."""
        matrix = self.matrix(frequency)
        size = matrix.shape[0]
        arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        pointers = [_pointer(array) for array in arrays]
        if self.symbolic is None:
            self.pattern = arrays[:2]
            self.symbolic = ctypes.c_void_p(self.klu.klu_analyze(size, *pointers[:2], self.common))
            self.numeric = ctypes.c_void_p(
                self.klu.klu_z_factor(*pointers, self.symbolic, self.common)
            )
        assert all(np.array_equal(*pair) for pair in zip(self.pattern, arrays, strict=False))
        sides = self.ports.astype(complex)
        start = time.perf_counter()
        assert self.klu.klu_z_refactor(*pointers, self.symbolic, self.numeric, self.common)
        assert self.klu.klu_z_solve(
            self.symbolic, self.numeric, size, len(sides), _pointer(sides), self.common
        )
        return time.perf_counter() - start, self.ports @ sides.T

    def close(self):
        self.klu.klu_z_free_numeric(ctypes.byref(self.numeric), self.common)
        self.klu.klu_free_symbolic(ctypes.byref(self.symbolic), self.common)
