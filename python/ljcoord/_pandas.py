"""Frames of pandas, on their way in and out. Both ways lead through pyarrow, as they do in pandas itself."""

import numbers
import sys
from collections import Counter
from importlib import import_module
from typing import Any

from . import _native
from ._libraries import Frame, Obstacle, read_arrow
from ._needs import Needs

WIDE_IS_SIGNED = {b"ljcoord.int128": True, b"ljcoord.uint128": False}
LARGEST_EXACT_FLOAT = 2**53


def name_of(label: object) -> str:
    """The name that pyarrow gives a column with this label."""
    if isinstance(label, tuple):
        return str(tuple(map(name_of, label)))
    return label.decode() if isinstance(label, bytes) else str(label)


class PandasFrame(Frame):
    """The columns of a frame, and after them the named levels of its index."""

    def __init__(self, source: Any, needs: Needs, keeps_nans: bool) -> None:
        """pyarrow turns NaN into NULL, as pandas means "missing" by it. `keeps_nans` spares the keys that."""
        names = [name_of(label) for label in source.columns]
        levels = {at: name_of(name) for at, name in enumerate(source.index.names) if name is not None}
        self.levels = [at for at, name in levels.items() if name not in names]
        super().__init__(source, names + [levels[at] for at in self.levels])
        self.needs = needs
        self.keeps_nans = keeps_nans
        counts = Counter(self.names)
        repeated = Obstacle("shares its name with another, which pandas cannot export", "rename one of them")
        self.obstacles = {at: repeated for at, name in enumerate(self.names) if counts[name] > 1}

    def integer_labels(self) -> set[int]:
        labels = [*self.source.columns, *self.source.index.names]
        return {int(label) for label in labels if isinstance(label, numbers.Integral)}

    def has_default_index(self) -> bool:
        index = self.source.index
        return index.name is None and index.equals(sys.modules["pandas"].RangeIndex(len(index)))

    def column(self, at: int) -> Any:
        """A column or a level of the index, as a series whose own index is the default."""
        width = self.source.shape[1]
        cells = (
            self.source.iloc[:, at]
            if at < width
            else self.source.index.get_level_values(self.levels[at - width])
        )
        return sys.modules["pandas"].Series(cells.array, dtype=cells.dtype, copy=False)

    def keys_with_nans(self) -> list[int]:
        """Only NumPy's floats count. The other float types of pandas have a NULL of their own."""
        keys = {at: self.column(at) for at, name in enumerate(self.names) if self.needs.is_key(at, name)}
        is_numpy = sys.modules["numpy"].dtype
        return [
            at
            for at, key in keys.items()
            if isinstance(key.dtype, is_numpy) and key.dtype.kind == "f" and key.hasnans
        ]

    def read(self, columns: list[int]) -> _native.Batches:
        pandas = sys.modules["pandas"]
        frame = self.source
        if len(columns) < len(self.names) or self.levels or not isinstance(frame.index, pandas.RangeIndex):
            frame = pandas.DataFrame({self.names[at]: self.column(at) for at in columns}, copy=False)
        with_nans = self.keys_with_nans() if self.keeps_nans else []
        if len(frame) > 0 and not with_nans:
            return _native.Batches.read(frame)
        pyarrow = import_module("pyarrow")
        table = pyarrow.Table.from_pandas(frame)
        for place, at in enumerate(columns):
            if at in with_nans:
                table = table.set_column(place, table.field(place), pyarrow.array(self.column(at).to_numpy()))
        return read_arrow(table)


def frame_of(table: Any, options: dict[str, Any]) -> Any:
    """A pyarrow table as a frame. Integers that pyarrow would round, or give as bytes, keep their values."""
    pandas = sys.modules["pandas"]
    bare = table
    wide = [at for at, field in enumerate(table.schema) if has_wide_integers(field)]
    for at in wide:
        bare = bare.set_column(at, table.field(at).name, sys.modules["pyarrow"].nulls(len(table)))
    frame = bare.to_pandas(**options)
    for at, (field, cells) in enumerate(zip(table.schema, table.columns, strict=True)):
        if at in wide:
            values = [with_integers(cell, field) for cell in cells.to_pylist()]
            frame[field.name] = pandas.Series(values, frame.index, object)
        elif could_be_rounded(cells) and frame[field.name].dtype.kind == "f":
            nullable = pandas.Int64Dtype() if str(cells.type) == "int64" else pandas.UInt64Dtype()
            frame[field.name] = nullable.__from_arrow__(cells)
    return frame


def extension_of(field: Any) -> Any:
    return (field.metadata or {}).get(b"ARROW:extension:name")


def has_wide_integers(field: Any) -> bool:
    inner = (field.type.field(at) for at in range(field.type.num_fields))
    return extension_of(field) in WIDE_IS_SIGNED or any(map(has_wide_integers, inner))


def with_integers(cell: Any, field: Any) -> Any:
    """A cell as pyarrow gives it to Python, but with numbers for the bytes of 128-bit integers."""
    if isinstance(cell, bytes) and extension_of(field) in WIDE_IS_SIGNED:
        return int.from_bytes(cell, "little", signed=WIDE_IS_SIGNED[extension_of(field)])
    if isinstance(cell, list):
        return [with_integers(item, field.type.field(0)) for item in cell]
    if isinstance(cell, dict):
        return {name: with_integers(item, field.type.field(name)) for name, item in cell.items()}
    return cell


def could_be_rounded(cells: Any) -> bool:
    """NumPy's integers have no NULL, so pyarrow makes floats of a column with one."""
    if str(cells.type) not in ("int64", "uint64") or cells.null_count in (0, len(cells)):
        return False
    extremes = import_module("pyarrow.compute").min_max(cells).as_py()
    return any(abs(extreme) > LARGEST_EXACT_FLOAT for extreme in extremes.values())
