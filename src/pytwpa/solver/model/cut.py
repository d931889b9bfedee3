"""Finds where to cut a chip into the pieces that mix and the linear surroundings of them all.

A "joint" is a node of the surroundings that a mixing piece's elements reach. Only the graph is
looked at. Any cut gives the same answer, so these rules decide only the speed.

See "Chips in pieces" in docs/theory.md.
"""

from itertools import combinations

import numpy as np

from pytwpa.base.arrays import Bools, Floats, Ints
from pytwpa.solver.model import graph

OUTSIDE = -1  # the piece of a node, or an element, that belongs to the surroundings
_LONG = 32  # nodes: more than any cell has, and enough to repay a piece of its own
_LARGE_SHARE = 0.02  # of all nodes; a smaller linear part with no port is a cell's own stub
_MOST_CONTACTS = 16  # a linear part that meets more mixing nodes than this runs beside a line
_DEEPEST_CELL = 4  # links from a mixer to the far side of whatever runs beside it
_MOST_FORKS = 24  # of one piece; with more, it is a wide line and not ladders that meet
_MOST_ROUNDS = 8  # of series and parallel combination: twice the nesting of any usual cell


def links_of(groups: Ints) -> Ints:
    """Return every pair of different nodes, other than ground, that share a row of `groups`."""
    first, second = map(np.concatenate, zip(*combinations(groups.T, 2), strict=True))
    is_link = (first >= 0) & (second >= 0) & (first != second)
    return np.column_stack([first[is_link], second[is_link]])


class Cut:
    """No link joins two mixing pieces, and the ports' nodes are outside them all."""

    def __init__(self, size: int, links: Ints, mixer_nodes: Ints, port_nodes: Ints) -> None:
        links = graph.merge_pairs(size, links)[0]
        mixes, has_port = marked(size, mixer_nodes), marked(size, port_nodes)
        is_outside = has_port | _linear_parts(links, mixes, has_port)
        piece = _pieces_between(is_outside, links, mixes)
        forks = _forks(links, piece)
        is_few = np.bincount(piece[forks])[piece[forks]] <= _MOST_FORKS
        if is_few.any():
            is_outside[forks[is_few]] = True
            piece = _pieces_between(is_outside, links, mixes)
        self.size, self.piece = size, piece  # of each node, and last of ground
        self._beside = piece.copy()  # any piece that a node is in, or is linked to
        np.maximum.at(self._beside, links, piece[links[:, ::-1]])
        self.border = np.flatnonzero(self._beside != piece)

    def piece_of(self, groups: Ints, mixes: Bools | bool = False) -> Ints:
        """Return the piece of each element, given its nodes as a row, and whether it mixes."""
        # A ladder's last shunt stays with it, which often leaves the surroundings lossless.
        node = groups.max(axis=1)
        is_shunt = ((groups == node[:, None]) | (groups < 0)).all(axis=1)
        piece = np.where(is_shunt, self._beside[node], self.piece[groups].max(axis=1))
        # The mixers that reach into no piece make one more.
        return np.asarray(np.where(mixes & (piece == OUTSIDE), self.piece.max() + 1, piece))

    def joints(self, groups: list[Ints]) -> Ints:
        """Return the outside nodes that these elements reach."""
        is_reached = marked(self.size, *groups)
        return np.flatnonzero(is_reached & (self.piece == OUTSIDE))


def marked(size: int, *nodes: Ints) -> Bools:
    """Mark these among all nodes. Ground comes last, and is never marked."""
    marks = np.zeros(size + 1, dtype=bool)
    for some in nodes:
        marks[some] = True
    marks[-1] = False
    return marks


def numbering(marks: Bools) -> Ints:
    """Number the marked nodes from 0. All others get −1."""
    return np.where(marks, np.cumsum(marks) - 1, -1)


def _parts_of(is_member: Bools, links: Ints) -> Ints:
    """Label the connected parts of some nodes. Every other node is a part by itself."""
    return graph.components(
        len(is_member) - 1, links[is_member[links[:, 0]] & is_member[links[:, 1]]]
    )


def _linear_parts(links: Ints, mixes: Bools, has_port: Bools) -> Bools:
    """Mark the linear parts that are large or have a port, and the nodes at which they end."""
    size, is_line = len(mixes) - 1, mixes.copy()
    both_ways = np.vstack([links, links[:, ::-1]])
    for _ in range(_DEEPEST_CELL):
        part = _parts_of(~is_line, links)
        is_wanted = np.bincount(part) >= max(_LONG, _LARGE_SHARE * size)
        is_wanted[part[has_port & ~is_line]] = True
        linear, line = both_ways[is_wanted[part[both_ways[:, 0]]] & is_line[both_ways[:, 1]]].T
        contacts = np.unique(part[linear].astype(np.int64) * size + line) // size
        is_beside = np.bincount(contacts, minlength=len(is_wanted)) > _MOST_CONTACTS
        if not is_beside.any():
            break
        # A flux line is part of the line that it runs beside, but its feeds are not.
        is_line[linear[is_beside[part[linear]]]] = True
    marks = (is_wanted & ~is_beside)[part]
    marks[line[marks[linear]]] = True
    return np.asarray(marks)


def _pieces_between(is_outside: Bools, links: Ints, mixes: Bools) -> Ints:
    part = _parts_of(~is_outside, links)
    is_piece = np.bincount(part, mixes & ~is_outside) > 0
    return np.asarray(numbering(is_piece)[part])


def _forks(links: Ints, piece: Ints) -> Ints:
    """Return the pieces' nodes at which three ways meet, once each ladder is a single link."""
    size, is_inner = len(piece) - 1, piece != OUTSIDE
    links = links[is_inner[links].any(axis=1)]
    length: Floats = np.zeros(len(links))  # the nodes that each link stands for

    def degree() -> Ints:
        return np.bincount(links.ravel(), minlength=size + 1)

    for _ in range(_MOST_ROUNDS):
        if not (is_inner & (degree() > 2)).any():
            break
        before = len(links)
        is_stub = (is_inner & (degree() == 1))[links].any(axis=1) | (links[:, 0] == links[:, 1])
        is_kept = ~is_stub | (length >= _LONG)
        links, length = links[is_kept], length[is_kept]
        links, length = _in_series(links, length, is_inner & (degree() == 2))
        links, length = _in_parallel(size, links, length)
        if len(links) == before:
            break
    return np.flatnonzero(is_inner & (degree() > 2))


def _in_series(links: Ints, length: Floats, is_passed: Bools) -> tuple[Ints, Floats]:
    """Replace each chain of links by one. A chain's inner nodes are marked in `is_passed`."""
    chain = np.where(is_passed, _parts_of(is_passed, links), -1)[links].max(axis=1)
    is_chained = chain >= 0
    rows, sides = np.nonzero(is_chained[:, None] & ~is_passed[links])
    by_chain = np.argsort(chain[rows], kind="stable")
    ends = links[rows, sides][by_chain].reshape(-1, 2)
    total = np.bincount(chain[is_chained], length[is_chained] + 1)[chain[rows][by_chain][::2]] - 1
    return np.vstack([links[~is_chained], ends]), np.append(length[~is_chained], total)


def _in_parallel(size: int, links: Ints, length: Floats) -> tuple[Ints, Floats]:
    """Merge the short links between the same nodes. A long one is a ladder of its own."""
    is_long = length >= _LONG
    merged, index = graph.merge_pairs(size, links[~is_long])
    total = np.bincount(index, length[~is_long], len(merged))
    return np.vstack([links[is_long], merged]), np.append(length[is_long], total)
