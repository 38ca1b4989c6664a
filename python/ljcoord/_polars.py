"""Reading a Polars frame that has the type Null, which Polars exports with a buffer that Arrow forbids.

Only such a frame makes the package import this module, and with it Polars.
"""

from typing import TypeAlias

import polars as pl

from . import _native

PolarsDataType: TypeAlias = pl.DataType | pl.datatypes.DataTypeClass


def without_null(dtype: PolarsDataType) -> PolarsDataType:
    if isinstance(dtype, pl.List):
        return pl.List(without_null(dtype.inner))
    if isinstance(dtype, pl.Array):
        return pl.Array(without_null(dtype.inner), dtype.size)
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: without_null(field.dtype) for field in dtype.fields})
    return pl.Boolean if dtype == pl.Null else dtype


def read(frame: pl.DataFrame, side: str) -> _native.Table:
    """The cells cross as Booleans, and get their own type back from the frame's schema."""
    schema = frame.schema
    readable = frame.cast({name: without_null(dtype) for name, dtype in schema.items()})
    return _native.Table.read(readable, side, pl.DataFrame(schema=schema))
