"""An array in an .npz file, read a part at a time."""

import math
from types import EllipsisType
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray


class ZippedArray:
    """An open member of the archive. Its index is a number for each leading axis, then `...`."""

    def __init__(self, file: IO[bytes]) -> None:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        self.shape, self._by_columns, self._dtype = read_header(file)
        self.ndim, self._file, self._start = len(self.shape), file, file.tell()
        self._whole: NDArray | None = None

    def __getitem__(self, index: tuple[int | EllipsisType, ...]) -> NDArray:
        if self._by_columns:  # Each part is then strewn over the whole.
            if self._whole is None:
                self._whole = self._read(0, self.shape[::-1]).T
            return self._whole[index]
        number = 0
        for position, count in zip(index[:-1], self.shape, strict=False):
            assert isinstance(position, int)
            number = number * count + position
        return self._read(number, self.shape[len(index) - 1 :])

    def _read(self, number: int, shape: tuple[int, ...]) -> NDArray:
        size = math.prod(shape) * self._dtype.itemsize
        self._file.seek(self._start + number * size)
        return np.frombuffer(self._file.read(size), self._dtype).reshape(shape)
