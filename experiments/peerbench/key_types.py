"""Two large tables joined on each kind of key that people use: whole processes, from files to a file."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from .files import FileJoin, megabytes, peak_bytes, race_files
from .measure import lead, table
from .parts import Bench

SEED = 29
SUFFIXES = {".parquet": "Parquet", ".csv": "CSV"}


def words(random: np.random.Generator, rows: int) -> pl.Series:
    return pl.Series(random.integers(0, 2**63, rows))


def integer(random: np.random.Generator, rows: int) -> pl.DataFrame:
    return pl.DataFrame({"k": words(random, rows)})


def uuid(random: np.random.Generator, rows: int) -> pl.DataFrame:
    digits = pl.Series(np.frombuffer(random.bytes(16 * rows).hex().encode(), "S32")).cast(pl.String)
    groups = [pl.col("k").str.slice(*span) for span in [(0, 8), (8, 4), (12, 4), (16, 4), (20, 12)]]
    return pl.DataFrame({"k": digits}).select(pl.concat_str(groups, separator="-"))


def some_of(random: np.random.Generator, rows: int, count: int, lengths: range) -> pl.Series:
    """Each row has one of `count` words of lower-case letters."""
    pool = [bytes(random.integers(97, 123, random.choice(lengths), np.uint8)).decode() for _ in range(count)]
    return pl.Series(pool).gather(random.integers(0, count, rows))


def email(random: np.random.Generator, rows: int) -> pl.DataFrame:
    first, last, host = (some_of(random, rows, count, range(3, 10)) for count in (2000, 20000, 200))
    parts = pl.DataFrame({"first": first, "last": last, "number": np.arange(rows), "host": host})
    return parts.select(k=pl.format("{}.{}{}@{}.example", *parts.columns))


def pair(random: np.random.Generator, rows: int) -> pl.DataFrame:
    return pl.DataFrame({"k": words(random, rows), "k2": words(random, rows)})


def tagged(random: np.random.Generator, rows: int) -> pl.DataFrame:
    return pl.DataFrame({"k": some_of(random, rows, 1000, range(3, 8)), "k2": random.permutation(rows)})


KEYS: dict[str, Callable[[np.random.Generator, int], pl.DataFrame]] = {
    "one 64-bit integer": integer,
    "a UUID as text": uuid,
    "an e-mail address": email,
    "two integers that do not fit one word": pair,
    "a short string with an integer": tagged,
}


def tables_of(name: str, rows: int) -> list[pl.DataFrame]:
    """Two tables with the same unique keys, each in an order of its own, and a float."""
    random = np.random.default_rng(SEED)
    keys = KEYS[name](random, rows)
    floats = (pl.Series(column, random.uniform(0, 100, rows).round(6)) for column in ("v1", "v2"))
    return [keys[random.permutation(rows)].with_columns(values) for values in floats]


def generate(folder: Path, name: str, rows: int, suffix: str) -> list[Path]:
    """Writes the two tables, unless `folder` has them."""
    files = [folder / f"{KEYS[name].__name__}-{side}-{rows}{suffix}" for side in "rs"]
    if not all(file.is_file() for file in files):
        folder.mkdir(parents=True, exist_ok=True)
        for frame, file in zip(tables_of(name, rows), files, strict=True):
            partial = folder / "partial"
            if suffix == ".csv":
                frame.write_csv(partial)
            else:
                pq.write_table(frame.to_arrow(), partial, compression="snappy", store_schema=False)
            partial.rename(file)
    return files


def key_types(bench: Bench, rows: int, folder: Path | None) -> None:
    def row(name: str, suffix: str) -> list[object]:
        r, s = generate(folder or bench.folder, name, rows, suffix)
        keys = KEYS[name](np.random.default_rng(SEED), 1).columns
        on = ",".join(keys)
        join = FileJoin(r, s, on, on, "inner", [*keys, "v1", "v2"], bench.folder / f"joined{suffix}")
        builds = {"ours": bench.binary} | ({"earlier": bench.earlier} if bench.earlier else {})
        commands = {build: join.ours(binary, "auto") for build, binary in builds.items()}
        peers = join.peers()
        outcomes = race_files(bench, commands | peers, join.output)
        timings = {who: own.timing for who, own in outcomes.items()}
        fastest = min(peers, key=lambda peer: timings[peer].median)
        return [
            name,
            SUFFIXES[suffix],
            outcomes["ours"],
            f"{timings[fastest]}, {fastest}",
            lead(outcomes["ours"], (outcomes[peer] for peer in peers)),
            megabytes(peak_bytes(commands["ours"], join.output)),
            *([outcomes["earlier"]] if bench.earlier else []),
        ]

    header = ["key", "files", "seconds", "fastest peer", "over it", "our peak"]
    table(
        f"Kinds of keys, {rows:,} shuffled rows a side; whole process, `run auto`, the keys and two floats "
        "written, Parquet with snappy; equal rows:",
        header + (["earlier seconds"] if bench.earlier else []),
        (row(name, suffix) for suffix in SUFFIXES for name in KEYS),
    )
