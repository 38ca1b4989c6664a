"""NumPy arrays as keys and as row numbers. Only `pairs` imports this module, and with it NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._errors import UsageError


@dataclass
class Keys:
    """One side's keys, as words that equal the other side's exactly where the values are equal."""

    words: NDArray[np.uint64]
    rows: NDArray[np.intp] | None = None
    """The row of each word, if some rows are left out."""

    def rows_of(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        return numbers if self.rows is None else self.rows[numbers].astype(np.int64, copy=False)


def integers_of(side: str, keys: ArrayLike) -> NDArray[Any]:
    """64-bit integers in one piece of memory. Keys that are so already are not copied."""
    array = np.asarray(keys)
    if array.ndim != 1:
        raise UsageError(f"the keys of {side} have {array.ndim} dimensions; give an array with one")
    if np.ma.is_masked(keys) or (array.dtype.kind not in "iub" and array.size > 0):
        kind = "masked" if np.ma.is_masked(keys) else f"of the type {array.dtype}"
        raise UsageError(
            f"the keys of {side} are {kind}; give integers without NULLs, or use `join` with `pairs=True`"
        )
    return np.require(array, np.int64 if array.dtype.kind == "i" else np.uint64, ["C", "A"])


def keys_of(own: NDArray[Any], other: NDArray[Any]) -> Keys:
    # As a word, a negative key would equal an unsigned one above 2^63.
    if own.dtype != other.dtype and own.dtype == np.int64 and own.min(initial=0) < 0:
        rows = np.flatnonzero(own >= 0)
        return Keys(own[rows].view(np.uint64), rows)
    return Keys(own.view(np.uint64))


class Column:
    """A column of row numbers, which NumPy uses in place and keeps alive."""

    def __init__(self, batches: _native.Batches, column: int) -> None:
        self.batches = batches
        self.__array_interface__ = {
            "version": 3,
            "shape": (batches.rows(),),
            "typestr": np.dtype(np.int64).str,
            "data": (batches.address(column), False),
        }


def row_numbers(batches: _native.Batches, column: int) -> NDArray[np.int64]:
    return np.asarray(Column(batches, column))
