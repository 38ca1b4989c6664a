"""The tables of other libraries, as far as their columns can be told apart before they are exported.

No library is imported here. One that has made an object has been imported already.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from . import _native


class Obstacle(NamedTuple):
    """Why a column cannot be read. That is an error only in a join that needs it."""

    cause: str
    """What follows "column 'x'" in the message."""
    remedy: str


def is_a(source: object, module: str, *classes: str) -> bool:
    library = sys.modules.get(module)
    return any(isinstance(source, getattr(library, name, ())) for name in classes)


class Frame(ABC):
    """A table of which any columns can be exported without the others."""

    can_be_reread = True
    """False if reading may run a query or use up a stream, and so must happen only once."""

    def __init__(self, source: Any, names: Sequence[str]) -> None:
        self.source = source
        self.names = names
        self.obstacles: dict[int, Obstacle] = {}

    @abstractmethod
    def read(self, columns: list[int]) -> _native.Batches:
        """The columns at these positions, which are in ascending order."""


class ArrowTable(Frame):
    def __init__(self, source: Any) -> None:
        super().__init__(source, source.schema.names)

    def read(self, columns: list[int]) -> _native.Batches:
        return read_arrow(self.source.select(columns) if len(columns) < len(self.names) else self.source)


def read_arrow(table: Any) -> _native.Batches:
    """pyarrow exports no batch for a table without rows. It gets one here, which holds its dictionaries."""
    if table.num_rows > 0:
        return _native.Batches.read(table)
    pyarrow = sys.modules["pyarrow"]
    columns = (
        table.columns if is_a(table, "pyarrow", "Table") else pyarrow.Table.from_batches([table]).columns
    )
    arrays = [next(iter(cells.chunks), pyarrow.nulls(0, cells.type)) for cells in columns]
    batch = pyarrow.RecordBatch.from_arrays(arrays, schema=table.schema)
    return _native.Batches.read(pyarrow.RecordBatchReader.from_batches(table.schema, [batch]))


class ArrowDataset(Frame):
    can_be_reread = False

    def __init__(self, source: Any) -> None:
        super().__init__(source, source.schema.names)

    def read(self, columns: list[int]) -> _native.Batches:
        names = [self.names[at] for at in columns] if len(columns) < len(self.names) else None
        return _native.Batches.read(self.source.scanner(columns=names).to_reader())


class PolarsFrame(Frame):
    """A `DataFrame` or a `LazyFrame`. Columns go by position, as a name like `^a$` would be a pattern."""

    def __init__(self, source: Any) -> None:
        self.is_lazy = is_a(source, "polars", "LazyFrame")
        self.can_be_reread = not self.is_lazy
        schema = source.collect_schema() if self.is_lazy else source.schema
        super().__init__(source, list(schema))
        addresses = Obstacle(
            "has Polars' type Object, whose cells are addresses in memory",
            "give it a type that Arrow has, such as String, with `map_elements`",
        )
        self.obstacles = {at: addresses for at, dtype in enumerate(schema.values()) if has_objects(dtype)}

    def read(self, columns: list[int]) -> _native.Batches:
        frame = self.source
        if len(columns) < len(self.names):
            frame = frame.lazy().select(sys.modules["polars"].nth(columns))
        return _native.Batches.read(frame.collect() if is_a(frame, "polars", "LazyFrame") else frame)


def has_objects(dtype: Any) -> bool:
    if is_a(dtype, "polars", "List", "Array"):
        return has_objects(dtype.inner)
    if is_a(dtype, "polars", "Struct"):
        return any(has_objects(field.dtype) for field in dtype.fields)
    return bool(dtype.is_object())


class DuckDBRelation(Frame):
    can_be_reread = False

    def __init__(self, source: Any) -> None:
        super().__init__(source, source.columns)

    def read(self, columns: list[int]) -> _native.Batches:
        relation = self.source
        if len(columns) < len(self.names):
            quoted = [name.replace('"', '""') for name in self.names]
            relation = relation.project(", ".join(f'#{at + 1} as "{quoted[at]}"' for at in columns))
        unsigned = [at for at, own in enumerate(relation.types) if str(own) == "UHUGEINT"]
        batches = _native.Batches.read(relation)
        return batches.with_unsigned(unsigned) if unsigned else batches
