"""What the calls return: reports and tables."""

from __future__ import annotations

import json
import sys
from importlib import import_module
from os import PathLike
from pickle import UnpicklingError
from types import ModuleType
from typing import TYPE_CHECKING, Any

from . import _native, _pandas, _preview
from ._errors import warn

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

_PICKLE_VERSION = 1


class Report(dict[str, Any]):
    """The fields of `ljcoord run --json`, as items or attributes: `report["seconds"]`, `report.matches`."""

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the report has no field {name!r}") from None

    @property
    def emulated(self) -> bool:
        """Whether there were more workers than real nodes, so that the times say nothing about NUMA."""
        return any(node["emulated"] for node in self["nodes"])


def warn_of(notes: list[str]) -> None:
    """Issues a warning for each of a job's notes."""
    for note in notes:
        warn(note)


def report_of(told: tuple[str, list[str]]) -> Report:
    """Parses a job's report, and warns of its notes."""
    text, notes = told
    warn_of(notes)
    return Report(json.loads(text))


def library(name: str, method: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as cause:
        raise ImportError(f"`{method}` needs {name}; run `pip install {name}`", name=name) from cause


class Schema:
    """The columns of a table where pyarrow is not installed. `polars.Schema(schema)` has their types."""

    def __init__(self, batches: _native.Batches) -> None:
        self.names = batches.names()
        self._batches = batches

    def __arrow_c_schema__(self) -> object:
        return self._batches.export_schema()

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {self._batches.preview(at, 0)[0]}" for at, name in enumerate(self.names))


class PolarsBatch:
    """A batch whose 128-bit integers have the types that only Polars knows. It can be read once."""

    def __init__(self, capsules: list[object]) -> None:
        self._capsules = capsules

    def __arrow_c_array__(self, requested_schema: object = None) -> tuple[object, ...]:
        return tuple(self._capsules)


class Table:
    """An Arrow table in memory.

    `to_arrow`, `to_polars` and `to_pandas` convert it. Any library that takes the Arrow stream interface
    reads it without a copy, and any number of times, as in `duckdb.from_arrow(table)`. It can also be
    joined again, and pickled.
    """

    def __init__(self, batches: _native.Batches) -> None:
        self._batches = batches

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Exports the rows. A column has the requested type if that represents the same values."""
        # The interface does not tell who is asking. Polars needs its private types for 128-bit integers, and
        # all other libraries refuse those, so the caller's module has to decide.
        caller = sys._getframe().f_back
        is_polars = caller is not None and caller.f_globals.get("__name__", "").startswith("polars.")
        if is_polars and requested_schema is None and self._batches.has_wide_integers():
            return self.to_polars().__arrow_c_stream__()
        return self._batches.export(requested_schema)

    def to_arrow(self) -> pyarrow.Table:
        """The rows as a table of pyarrow, without a copy."""
        return library("pyarrow", "to_arrow").table(self)

    def to_polars(self) -> polars.DataFrame:
        """The rows as a frame of Polars."""
        module = library("polars", "to_polars")
        frame: polars.DataFrame
        if self._batches.has_wide_integers():
            batches = map(PolarsBatch, self._batches.export_to_polars())
            frame = module.concat(map(module.DataFrame, batches), rechunk=False)
        else:
            frame = module.DataFrame(self)
        return frame

    def to_pandas(self, **options: object) -> pandas.DataFrame:
        """The rows as a frame of pandas. This needs pyarrow, whose `Table.to_pandas` takes the `options`.

        As in `pandas.merge`, a column of NumPy's integers becomes one of floats if it has NULLs. But where
        that would round a value, it becomes `Int64` or `UInt64`. 128-bit integers become Python's own.
        """
        library("pandas", "to_pandas")
        return _pandas.frame_of(library("pyarrow", "to_pandas").table(self), options)

    @property
    def schema(self) -> pyarrow.Schema | Schema:
        """The columns as a `pyarrow.Schema`. Without pyarrow, it has `names` and Arrow's schema interface."""
        own = Schema(self._batches)
        try:
            return import_module("pyarrow").schema(own)
        except ImportError:
            return own

    @property
    def num_rows(self) -> int:
        """The number of rows, which `len` gives too."""
        return self._batches.rows()

    @property
    def column_names(self) -> list[str]:
        """The names of the columns, in their order."""
        return self._batches.names()

    def __len__(self) -> int:
        return self.num_rows

    def __repr__(self) -> str:
        return "\n".join([f"<{self._title()}>", *_preview.as_text(self._batches)])

    def _repr_html_(self) -> str:
        return _preview.as_html(self._batches, self._title())

    def _title(self) -> str:
        rows = _preview.counted(self.num_rows, "row")
        return (
            f"ljcoord.{type(self).__name__}: {rows} of {_preview.counted(len(self.column_names), 'column')}"
        )

    def __getstate__(self) -> dict[str, Any]:
        others = {name: value for name, value in vars(self).items() if name != "_batches"}
        return {"version": _PICKLE_VERSION, "rows": self._batches.to_bytes(), "attributes": others}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise UnpicklingError("these rows were pickled by a later ljcoord; upgrade this one to read them")
        vars(self).update(state["attributes"], _batches=_native.Batches.from_bytes(state["rows"]))


class Rows(Table):
    """The result of a join."""

    report: Report
    """What the join found and cost."""

    def __init__(self, batches: _native.Batches, report: Report) -> None:
        super().__init__(batches)
        self.report = report


def read_results(folder: str | PathLike[str]) -> Table:
    """The results that `ljcoord experiment` has stored in a folder, also while it still runs.

    The rows and columns are those of its `results.csv`: a row for each timed run, and one for each point
    without any. The columns `emulated` and `predicted` say which figures are not those of real nodes.
    """
    return Table(_native.read_results(folder))
