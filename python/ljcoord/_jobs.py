"""From a call's arguments to a job."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, cast

from . import _native
from ._errors import Error, InputError, UsageError


class ArrowStream(Protocol):
    """A table of pyarrow, Polars, pandas, DuckDB or any other library with the Arrow stream interface."""

    def __arrow_c_stream__(self) -> object: ...


Path: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Path | ArrowStream
Columns: TypeAlias = str | int | Sequence[str | int]
"""Names or positions from 1. One string may have several, separated by commas."""
How: TypeAlias = Literal["inner", "left", "right", "full", "semi", "anti"]
Value: TypeAlias = bool | int | float | Path | Sequence[str | int] | None
"""A flag's value. A switch takes a Boolean, a repeated flag a sequence, and `None` leaves the default."""


def values_of(value: object) -> list[object]:
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [value]


def text_of(value: object) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    # NumPy's Booleans are spelled as Python's are.
    is_boolean = not isinstance(value, str) and str(value) in ("True", "False")
    return str(value).lower() if is_boolean else str(value)


def names_of(keyword: str, columns: object) -> list[str]:
    if isinstance(columns, str):
        return columns.split(",")
    names = [str(column) for column in values_of(columns)]
    if not names:
        raise UsageError(f"`{keyword}` names no column; give at least one, or leave it out")
    return names


def table_of(side: str, source: object) -> _native.Table:
    if isinstance(source, str | os.PathLike):
        return _native.Table.at(source)
    if not hasattr(source, "__arrow_c_stream__"):
        raise UsageError(
            f"{side} is of the type {type(source).__name__}; give a path, or a table with the Arrow stream "
            "interface, such as one of pyarrow, Polars, pandas or DuckDB"
            + (", which `.collect()` gives" if hasattr(source, "collect") else "")
        )
    try:
        return _native.Table.read(source, side)
    except (Error, MemoryError) as error:
        if type(source).__module__.startswith("polars.") and 'datatype "Null"' in str(error):
            from . import _polars

            return _polars.read(cast(Any, source), side)
        raise
    except Exception as cause:
        remedy = "give a table, not a single column, and cast any column whose type Arrow lacks"
        raise InputError(f"cannot read {side} as an Arrow stream ({cause}); {remedy}") from cause


def job_of(algorithm: str, keywords: Mapping[str, object]) -> _native.Job:
    """The tables are read last, so that a wrong keyword does not use up a stream."""
    given = {name: value for name, value in keywords.items() if value is not None}
    r = given.pop("r", None)
    s = given.pop("s", None)
    job = _native.Job(algorithm)
    if "on" in given:
        job = job.on(names_of("on", given.pop("on")))
    if "r_key" in given or "s_key" in given:
        job = job.keys(*(names_of(key, given.pop(key)) if key in given else [] for key in ("r_key", "s_key")))
    if "select" in given:
        job = job.select(names_of("select", given.pop("select")))
    if isinstance(output := given.get("output"), str | os.PathLike):
        job = job.output(output)
        del given["output"]
    for name, value in given.items():
        for each in values_of(value):
            job = job.set(name, text_of(each))
    # R is read to its end before S is opened, because a DuckDB connection has one open result at a time.
    if r is not None:
        r_table = table_of("R", r)
        job = job.r(r_table)
        if s is r:
            return job.s(r_table)
    return job if s is None else job.s(table_of("S", s))
