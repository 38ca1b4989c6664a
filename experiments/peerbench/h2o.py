"""The join task of db-benchmark (H2O, DuckDB Labs), generated from its rules and written out in full.

For N rows, `id1`, `id2` and `id3` have N/10^6, N/10^3 and N values, but at least ten. Nine tenths of the
values of `x` occur in the other tables too. `id4` to `id6` are "id" and those numbers.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from .files import FileJoin, megabytes, peak_bytes, race_files
from .measure import lead, table
from .parts import Bench

SEED = 108
IDS = {"small": 1, "medium": 2, "big": 3}
"""How many of `id1` to `id3` a table has. It has a row for each value of the last."""


@dataclass
class Question:
    table: str
    key: str
    how: str
    suffix: str


QUESTIONS = [
    Question("small", "id1", "inner", ".parquet"),
    Question("medium", "id2", "inner", ".parquet"),
    Question("medium", "id2", "left", ".parquet"),
    Question("medium", "id5", "inner", ".parquet"),
    Question("big", "id3", "inner", ".parquet"),
    Question("medium", "id2", "inner", ".csv"),
    Question("big", "id3", "inner", ".csv"),
]


def columns_of(name: str) -> list[str]:
    ids = range(1, IDS.get(name, 3) + 1)
    return [*(f"id{n}" for n in ids), *(f"id{n + 3}" for n in ids), "v1" if name == "x" else "v2"]


def file_of(folder: Path, name: str, rows: int, suffix: str) -> Path:
    return folder / f"{name}-{rows}{suffix}"


def generate(folder: Path, rows: int) -> None:
    """Writes the four tables as Parquet and as CSV, unless `folder` has them."""
    names = ["x", *IDS]
    if all(
        file_of(folder, name, rows, suffix).is_file() for name in names for suffix in (".parquet", ".csv")
    ):
        return
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(SEED)
    counts = [max(10, rows // divisor) for divisor in (10**6, 10**3, 1)]
    # `x` takes its values from the start of each pool, and the other tables take theirs from the end.
    pools = [random.permutation(count + count // 10).astype(np.int32) + 1 for count in counts]
    for name in names:
        ids = IDS.get(name, 3)
        length = counts[ids - 1]
        cells = {}
        for n, (pool, count) in enumerate(zip(pools[:ids], counts, strict=False), start=1):
            values = pool[:count] if name == "x" else pool[-count:]
            repeated = random.choice(values, length - count)
            cells[f"id{n}"] = random.permutation(np.concatenate([values, repeated]))
        measure = pl.Series(columns_of(name)[-1], random.uniform(0, 100, length).round(6))
        spelled = (pl.format("id{}", f"id{n}").alias(f"id{n + 3}") for n in range(1, ids + 1))
        frame = pl.DataFrame(cells).with_columns(*spelled, measure)
        # Each file gets its name only when it is whole, so that an interrupted run leaves none to be reused.
        partial = folder / "partial"
        pq.write_table(frame.to_arrow(), partial, compression="snappy", store_schema=False)
        partial.rename(file_of(folder, name, rows, ".parquet"))
        frame.write_csv(partial)
        partial.rename(file_of(folder, name, rows, ".csv"))


def join_of(question: Question, folder: Path, rows: int, output: Path) -> FileJoin:
    r, s = (file_of(folder, name, rows, question.suffix) for name in ("x", question.table))
    r_columns = columns_of("x")
    s_columns = [f"{name}_s" if name in r_columns else name for name in columns_of(question.table)]
    return FileJoin(r, s, question.key, question.key, question.how, r_columns + s_columns, output)


def h2o(bench: Bench, rows: int, folder: Path | None) -> None:
    tables = folder or bench.folder
    generate(tables, rows)

    def row(question: Question) -> list[object]:
        join = join_of(question, tables, rows, bench.folder / f"joined{question.suffix}")
        builds = {"ours": bench.binary} | ({"earlier": bench.earlier} if bench.earlier else {})
        commands = {name: join.ours(binary, "auto") for name, binary in builds.items()}
        peers = join.peers()
        outcomes = race_files(bench, commands | peers, join.output)
        fastest = min(peers, key=lambda name: outcomes[name].timing.median)
        ours = outcomes["ours"]
        peer = outcomes[fastest]
        cells: list[object] = [
            f"`{question.table}` on `{question.key}`" + (", left" if question.how == "left" else ""),
            "CSV" if question.suffix == ".csv" else "Parquet",
            ours.timing,
            f"{peer.timing}, {fastest}",
            lead(ours, (outcomes[name] for name in peers)),
            megabytes(ours.size),
            megabytes(peer.size),
            megabytes(peak_bytes(commands["ours"], join.output)),
        ]
        earlier = outcomes.get("earlier")
        return [*cells, earlier.timing, megabytes(earlier.size)] if earlier else cells

    header = ["`x` with", "files", "seconds", "fastest peer", "over it", "output", "its output", "our peak"]
    table(
        f"db-benchmark's joins, {rows:,} rows; whole process, `run auto`, every column written, Parquet with "
        "snappy; equal rows:",
        header + (["earlier seconds", "earlier output"] if bench.earlier else []),
        map(row, QUESTIONS),
    )
