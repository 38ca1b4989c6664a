"""The first rows of a table, for a terminal and for a notebook."""

import html
import shutil
import unicodedata

from . import _native

ROWS = 10
MOST_CELL_LETTERS = 40
MOST_NOTEBOOK_COLUMNS = 50
MORE = "…"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shown(text: str) -> str:
    """A cell cut short, and with escapes for what would break its line or steer the terminal."""
    start = "".join(own if own.isprintable() else repr(own)[1:-1] for own in text[: MOST_CELL_LETTERS + 1])
    return start if len(start) <= MOST_CELL_LETTERS else start[: MOST_CELL_LETTERS - 1] + MORE


def column_of(batches: _native.Batches, at: int, name: str) -> list[str]:
    """A column's name, its type and its first cells."""
    cells = [shown(text) for text in (name, *batches.preview(at, ROWS))]
    return cells + [MORE] if batches.rows() > ROWS else cells


def width_of(text: str) -> int:
    """The places that text takes in a terminal, where Chinese letters take two and accents none."""
    letters = (own for own in text if not unicodedata.combining(own))
    return sum(2 if unicodedata.east_asian_width(own) in "WF" else 1 for own in letters)


def as_text(batches: _native.Batches) -> list[str]:
    """Lines with as many columns as fit the terminal."""
    room = shutil.get_terminal_size().columns - len(MORE)
    columns: list[list[str]] = []
    for at, name in enumerate(batches.names()):
        cells = column_of(batches, at, name)
        width = max(map(width_of, cells)) + 2
        room -= width
        if room < 0 and columns:
            columns.append([MORE] * len(cells))
            break
        columns.append([cell + " " * (width - width_of(cell)) for cell in cells])
    return ["".join(row).rstrip() for row in zip(*columns, strict=True)]


def as_html(batches: _native.Batches, caption: str) -> str:
    names = batches.names()
    columns = [column_of(batches, at, name) for at, name in enumerate(names[:MOST_NOTEBOOK_COLUMNS])]
    if len(names) > len(columns):
        columns.append([MORE] * len(columns[0]))
    rows = list(zip(*columns, strict=True))

    def tagged(tag: str, part: list[tuple[str, ...]]) -> str:
        cells = ("".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) for row in part)
        return "".join(f"<tr>{row}</tr>" for row in cells)

    head = f"<caption>{html.escape(caption)}</caption><thead>{tagged('th', rows[:2])}</thead>"
    return f"<table>{head}<tbody>{tagged('td', rows[2:])}</tbody></table>"
