"""Cells in tiles, each of which numbers its own nodes so that their values stay in the cache."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

# As in lanes.h.
BATCH = 8
# A tile's tables of values then fit the second level of the cache, and mostly the first.
MOST_CELLS = 1024
# So many tiles are numbered at a time, to bound the memory that this takes.
TILES_AT_ONCE = 64
_NO_NODE = np.iinfo(np.int64).max


class Tiling:
    """Consecutive cells make a tile. Each of a cell's nodes has a slot: a row of the tile's table.

    `keys_of` gives a number for each node of some cells. Nodes with one number share their row.
    """

    def __init__(self, count: int, arity: int, keys_of: Callable[[slice], NDArray]) -> None:
        self.arity = arity
        self.tiles = -(-count // MOST_CELLS)
        self.batches = -(-count // (BATCH * max(self.tiles, 1)))
        cells = BATCH * self.batches
        self.slots = np.empty((self.tiles, self.batches, arity, BATCH), dtype=np.uint16)
        counts, examples = [np.zeros(1, dtype=int)], [np.zeros(0, dtype=np.int64)]
        for first in range(0, self.tiles, TILES_AT_ONCE):
            last = min(first + TILES_AT_ONCE, self.tiles)
            keys = np.full(((last - first) * cells, arity), _NO_NODE)
            found = keys_of(slice(first * cells, last * cells))
            keys[: len(found)] = found
            slots, is_example = _numbered(keys.reshape(last - first, -1))
            # The lanes of a batch take cells that are far apart, and so seldom wait for each other.
            by_lane = slots.reshape(last - first, BATCH, self.batches, arity)
            self.slots[first:last] = by_lane.transpose(0, 2, 3, 1)
            counts.append(is_example.sum(axis=1))
            tiles, places = np.nonzero(is_example)
            by_row = np.lexsort((slots[tiles, places], tiles))
            examples.append(((first + tiles) * cells * arity + places)[by_row])
        self.starts = np.cumsum(np.concatenate(counts), dtype=np.int64)
        """Where each tile's rows begin among those of all."""
        self.most_rows = int(np.diff(self.starts).max(initial=0))
        self._examples = examples

    def take_examples(self) -> NDArray[np.int64]:
        """For each row, one node that has it: its cell times the arity, plus its place there.

        The tiling does not keep them.
        """
        examples, self._examples = self._examples, []
        return np.concatenate(examples)


def _numbered(keys: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """Along each row: every key's rank among the distinct ones, and a mark on one of each."""
    order = keys.argsort(axis=1)
    ordered = np.take_along_axis(keys, order, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=-1) != 0
    ranks, is_example = np.empty_like(order), np.empty_like(is_new)
    np.put_along_axis(ranks, order, is_new.cumsum(axis=1) - 1, axis=1)
    np.put_along_axis(is_example, order, is_new & (ordered != _NO_NODE), axis=1)
    return ranks, is_example
