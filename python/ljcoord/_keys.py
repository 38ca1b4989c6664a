"""The columns that a call names, and the checks of its keys that need Python's types or pandas."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ._errors import UsageError, warn
from ._inputs import Input


@dataclass(frozen=True)
class Named:
    """Columns as the caller has given them: one string with commas, or names and positions one by one."""

    keyword: str = ""
    given: str | Sequence[object] = ()

    @staticmethod
    def by(keyword: str, columns: object) -> "Named":
        if isinstance(columns, str):
            return Named(keyword, columns)
        given = (
            list(columns) if isinstance(columns, Iterable) and not isinstance(columns, bytes) else [columns]
        )
        if not given:
            raise UsageError(f"`{keyword}` names no column; give at least one, or leave it out")
        return Named(keyword, given)

    def words(self, inputs: Iterable[Input] = ()) -> list[str]:
        """The columns as the engine takes them. A string that is a name in one of `inputs` is not split."""
        if not isinstance(self.given, str):
            return [str(column) for column in self.given]
        is_name = any(self.given in (own.names or ()) for own in inputs)
        return [self.given] if is_name else self.given.split(",")


def check_keys(side: str, keys: Named, table: Input) -> None:
    """The engine sees only words, and takes "1" as a name if a column has it, and else as a position."""
    for number in (int(key) for key in keys.given if isinstance(key, numbers.Integral)):
        check_number(side, keys.keyword, number, table)
    if not keys.given and drops_an_index(table):
        warn(
            f"the index of {side} has no name, so it is left out and is not the key; name the key with `on`, "
            "after `rename_axis` if it is the index"
        )


def check_number(side: str, keyword: str, number: int, table: Input) -> None:
    labels = table.pandas.integer_labels() if table.pandas else set()
    names = list(table.names or ())
    if labels and number not in labels:
        raise UsageError(
            f"{side} has no column with the label {number}, and where labels are integers a position would "
            f"be mistaken for one; give `{keyword}` one of {', '.join(names)}"
        )
    if not labels and str(number) in names and 1 <= number <= len(names) and names[number - 1] != str(number):
        warn(
            f"`{keyword}={number}` is taken as the column '{number}' of {side}, and not as the position of "
            f"'{names[number - 1]}'; give the name as a string"
        )


def drops_an_index(table: Input) -> bool:
    if table.pandas is None:
        return "__index_level_0__" in (table.names or ())
    return None in table.pandas.source.index.names and not table.pandas.has_default_index()


def note_nan_keys(r: Input, s: Input) -> None:
    """The engine tells of NaN keys itself, but those of pandas have become NULLs before it sees them."""
    if r.pandas and s.pandas and r.pandas.keys_with_nans() and s.pandas.keys_with_nans():
        warn("both tables have NaN keys, which match nothing; `nans_equal=True` lets them meet, as in pandas")
