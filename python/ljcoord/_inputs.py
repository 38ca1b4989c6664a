"""From whatever a caller passes as R or S to a table for the engine."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from . import _native
from ._errors import Error, InputError, UsageError
from ._libraries import ArrowDataset, ArrowTable, DuckDBRelation, Frame, Obstacle, PolarsFrame, is_a
from ._needs import POSITION, Needs
from ._pandas import PandasFrame

UNREAD = Obstacle("was not read, as the call did not seem to name it", "give its exact name")
INTERRUPT = re.compile(
    r"(^|Python exception: )KeyboardInterrupt\b|(^|RuntimeError: )Query interrupted$", re.MULTILINE
)
"""How Ctrl-C shows in an error of an input that has caught it. Only text can cross Arrow's C interface, and
pyarrow sends the traceback of a generator. DuckDB raises an error of its own."""


@dataclass
class Input:
    table: _native.Table
    names: Sequence[str] | None = None
    """The names of the columns, unless the table is a file."""
    pandas: PandasFrame | None = None


def input_of(side: str, source: object, needs: Needs, keeps_nans: bool) -> Input:
    if isinstance(source, str | os.PathLike):
        return Input(_native.Table.at(source))
    try:
        source = as_table(source, needs)
        frame = frame_of(source, needs, keeps_nans)
        return whole(side, source, needs) if frame is None else by_columns(frame, needs)
    except (Error, MemoryError):
        raise
    except Exception as cause:
        if INTERRUPT.search(str(cause)):
            raise KeyboardInterrupt from None
        remedy = "give a table that its own library can export to Arrow"
        raise InputError(f"cannot read {side} ({line_of(cause)}); {remedy}") from cause


def line_of(error: Exception) -> str:
    """An error's message on one line, without the traceback that pyarrow may have put into it."""
    message = str(error).removeprefix("C Data interface error: ").partition(". Detail: Python exception")[0]
    return " ".join(message.split()) or type(error).__name__


def name_for_values(needs: Needs, taken: Sequence[object] = ()) -> str:
    """A single column without a name gets that of the key, so `on="id"` serves it and a table alike."""
    words = {word for word in needs.keys if not POSITION.fullmatch(word) and word not in taken}
    return words.pop() if len(words) == 1 else "values"


def as_table(source: Any, needs: Needs) -> object:
    if is_a(source, "pandas", "Series"):
        return source.to_frame(
            name_for_values(needs, source.index.names) if source.name is None else source.name
        )
    if is_a(source, "polars", "Series"):
        # As in any Arrow stream, structs are the rows of a table, unless the call names them as its key.
        if is_a(source.dtype, "polars", "Struct") and source.name not in needs.keys:
            return source
        return source.to_frame(source.name or name_for_values(needs))
    return source.to_reader() if is_a(source, "pyarrow.dataset", "Scanner") else source


def frame_of(source: object, needs: Needs, keeps_nans: bool) -> Frame | None:
    """`None` for an object that has to be exported as a whole."""
    frame: Frame
    if is_a(source, "pandas", "DataFrame"):
        frame = PandasFrame(source, needs, keeps_nans)
    elif is_a(source, "polars", "DataFrame", "LazyFrame"):
        frame = PolarsFrame(source)
    elif is_a(source, "pyarrow", "Table", "RecordBatch"):
        frame = ArrowTable(source)
    elif is_a(source, "pyarrow.dataset", "Dataset"):
        frame = ArrowDataset(source)
    elif is_a(source, "duckdb", "DuckDBPyRelation"):
        frame = DuckDBRelation(source)
    else:
        return None
    # A subclass with an export of its own may give other columns or rows than its base would.
    has_own_export = sum("__arrow_c_stream__" in vars(own) for own in type(source).__mro__) > 1
    return None if has_own_export and not frame.obstacles else frame


def whole(side: str, source: object, needs: Needs) -> Input:
    if not hasattr(source, "__arrow_c_stream__") and not hasattr(source, "__arrow_c_array__"):
        raise UsageError(
            f"{side} is of the type {type(source).__name__}; give a path, or a table or a column that has "
            "Arrow's PyCapsule interface, such as one of pyarrow, Polars, pandas or DuckDB"
        )
    batches = _native.Batches.read(source, name_for_values(needs))
    return Input(_native.Table.of(batches, []), batches.names())


def by_columns(frame: Frame, needs: Needs) -> Input:
    """Reads only the columns that the call may need. Each other one gets a stand-in that says why."""
    gaps = {
        at: UNREAD for at, name in enumerate(frame.names) if not needs.includes(at, name)
    } | frame.obstacles

    def read_the_rest() -> _native.Batches | None:
        rest = [at for at in range(len(frame.names)) if at not in gaps]
        return frame.read(rest) if rest else None

    try:
        batches = read_the_rest()
    except MemoryError:
        raise
    except Exception:
        if not frame.can_be_reread:
            raise
        gaps |= {
            at: why for at in range(len(frame.names)) if at not in gaps and (why := obstacle_of(frame, at))
        }
        batches = read_the_rest()
    table = _native.Table.of(batches, [(at, frame.names[at], *gaps[at]) for at in sorted(gaps)])
    return Input(table, frame.names, frame if isinstance(frame, PandasFrame) else None)


def obstacle_of(frame: Frame, column: int) -> Obstacle | None:
    try:
        frame.read([column])
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        return Obstacle(f"cannot be exported to Arrow ({line_of(error)})", "give it one type that Arrow has")
    return None
