"""The Python package: from frames and arrays in memory to a whole result in memory."""

import gc
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import duckdb
import ljcoord
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from . import keys
from .engines import CORES
from .h2o import QUESTIONS, Question, columns_of, file_of, generate
from .measure import Answer, Contender, race, ratio, table
from .parts import Bench

ON_STRINGS = Question("big", "id6", "inner", ".parquet")
"""Two large tables on a string key, which db-benchmark does not ask for."""

Join = Callable[[], Any]
"""Runs a join, and returns its result as something that Polars can read."""


def digest(result: Any) -> Answer:  # noqa: ANN401
    """The number of rows, and the sum of their hashes."""
    frame = pl.DataFrame(result)
    return frame.height, int(frame.hash_rows().to_numpy().sum())


def second_of_two(join: Join, answer: Callable[[Any], Answer] = digest) -> Contender:
    """Times the second of two runs, so that each contender finds its own allocator as it has left it."""
    answers: list[Answer] = []

    def contender() -> tuple[float, Answer]:
        first = join()
        if not answers:
            answers.append(answer(first))
        del first
        gc.collect()
        started = time.perf_counter()
        result = join()
        seconds = time.perf_counter() - started
        del result
        return seconds, answers[0]

    return contender


def peers_of(
    question: Question, frames: Mapping[str, pl.DataFrame], db: duckdb.DuckDBPyConnection
) -> dict[str, Join]:
    """Each peer has the tables in its own form. None has to keep an order."""
    other, key = question.table, question.key
    how: Any = question.how
    lazy = frames["x"].lazy().join(frames[other].lazy(), on=key, how=how, suffix="_s", coalesce=False)
    cells = (f"s.{name} as {name}{'_s' * (name in columns_of('x'))}" for name in columns_of(other))
    query = f"select x.*, {', '.join(cells)} from x {how} join {other} s on x.{key} = s.{key}"

    def into_table() -> duckdb.DuckDBPyRelation:
        db.execute(f"create or replace temp table answer as {query}")
        return db.table("answer")

    return {
        "Polars, in memory": lambda: lazy.collect(engine="in-memory"),
        "Polars, streaming": lambda: lazy.collect(engine="streaming"),
        "DuckDB, to a table": into_table,
        "DuckDB, to Arrow": lambda: db.sql(query).to_arrow_table(),
    }


def questions(bench: Bench, engine: ljcoord.Engine, rows: int, folder: Path) -> None:
    generate(folder, rows)
    files = {name: file_of(folder, name, rows, ".parquet") for name in ("x", "small", "medium", "big")}
    frames = {name: pl.read_parquet(file).rechunk() for name, file in files.items()}
    tables = {name: pq.read_table(file) for name, file in files.items()}
    db = duckdb.connect(config={"threads": CORES, "preserve_insertion_order": False})
    db.execute("set enable_progress_bar = false")
    for name, file in files.items():
        db.read_parquet(str(file)).create(name)

    def row(question: Question) -> list[object]:
        def join(inputs: Mapping[str, Any]) -> ljcoord.Rows:
            how: Any = question.how
            return engine.join(inputs["x"], inputs[question.table], on=question.key, how=how)

        ours = {"polars": lambda: pl.DataFrame(join(frames)), "pyarrow": lambda: pa.table(join(tables))}
        peers = peers_of(question, frames, db)
        timings = race({name: second_of_two(join) for name, join in (ours | peers).items()}, bench.repeats)
        db.execute("drop table answer")
        fastest = min(peers, key=lambda name: timings[name].median)
        return [
            f"`{question.table}` on `{question.key}`" + (", left" if question.how == "left" else ""),
            *(timings[name] for name in ours),
            f"{timings[fastest]}, {fastest}",
            ", ".join(ratio(timings[fastest].median, timings[name].median) for name in ours),
        ]

    table(
        f"db-benchmark's joins, {rows:,} rows; `ljcoord.join`, from frames to a frame; equal rows:",
        ["`x` with", "Polars frames", "pyarrow tables", "fastest peer", "over it"],
        (row(question) for question in [*QUESTIONS, ON_STRINGS] if question.suffix == ".parquet"),
    )


def pairs(bench: Bench, engine: ljcoord.Engine) -> None:
    def answer(rows: tuple[keys.Keys, keys.Keys]) -> Answer:
        return len(rows[0]), int(np.dot(rows[0].view(np.uint64), rows[1].view(np.uint64)))

    def rows() -> Iterator[list[object]]:
        for dataset in bench.datasets:
            bench.generate(dataset)
            r, s = (keys.read(bench.folder / side) for side in "rs")
            for name in (bench.algorithm, *bench.also):

                def join(r: keys.Keys = r, s: keys.Keys = s, name: str = name) -> object:
                    return engine.pairs(r, s, algorithm=name)

                run = bench.ours("--r r --s s --result pairs --repeat 3", algorithm=name)
                ours, theirs = race(
                    {"pairs": second_of_two(join, answer), "run": run}, bench.repeats
                ).values()
                matches = bench.reports[name]["matches"]
                yield [
                    f"`{dataset}`",
                    f"`{name}`",
                    f"{matches:,}",
                    ours,
                    theirs,
                    ratio(ours.median, theirs.median),
                ]

    table(
        "The whole call of `ljcoord.pairs`, against the `seconds` of `run --result pairs`; equal checksums:",
        ["keys", "join", "pairs", "`pairs`", "`run`", "times as long"],
        rows(),
    )


def tiny(bench: Bench, engine: ljcoord.Engine) -> None:
    rows, calls = 1000, 200
    random = np.random.default_rng(1)
    r, s = (pl.DataFrame({"key": random.permutation(rows), name: random.random(rows)}) for name in "ab")

    def repeated(join: Join) -> Contender:
        def contender() -> tuple[float, Answer]:
            seconds = []
            for _ in range(calls):
                started = time.perf_counter()
                result = join()
                seconds.append(time.perf_counter() - started)
            return 1000 * float(np.median(seconds)), digest(result)

        return contender

    joins = {
        "ours": lambda: pl.DataFrame(engine.join(r, s, on="key")),
        "Polars": lambda: r.join(s, on="key", suffix="_s", coalesce=False),
    }
    ours, theirs = race({name: repeated(join) for name, join in joins.items()}, bench.repeats).values()
    table(
        f"A warm join of {rows:,} rows, from Polars frames to one, in milliseconds:",
        ["`ljcoord.join`", "Polars", "times as long"],
        [[ours, theirs, ratio(ours.median, theirs.median)]],
    )


def frames(bench: Bench, rows: int, folder: Path | None) -> None:
    with ljcoord.Engine(numa_nodes=2) as engine:
        tiny(bench, engine)
        questions(bench, engine, rows, folder or bench.folder)
        pairs(bench, engine)
