"""What the calls return: reports and tables."""

import json
from os import PathLike
from typing import Any

from . import _native
from ._errors import warn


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


class Table:
    """An Arrow table in memory.

    Any library that takes the Arrow stream interface reads it without a copy, and any number of times:
    `pyarrow.table(table)`, `polars.DataFrame(table)`, `pandas.DataFrame.from_arrow(table)`,
    `duckdb.from_arrow(table)`. It can also be joined again.
    """

    def __init__(self, batches: _native.Batches) -> None:
        self._batches = batches

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Exports the rows in their own types, whatever schema is requested."""
        return self._batches.export()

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
        return f"<ljcoord.{type(self).__name__}: {self.num_rows:,} rows of {', '.join(self.column_names)}>"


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
