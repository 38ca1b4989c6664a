"""Has old readers open the Parquet that ljcoord writes. `scripts/check-readers` installs them and runs this.

Each table is written twice, by ljcoord and by pyarrow with its defaults. A reader that opens pyarrow's file
has to find the same values in ours.
"""

import importlib
import math
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

# The type checker runs beside other versions of these packages, or without them.
datafusion, duckdb, fastparquet, numpy, pandas, polars = map(
    importlib.import_module, ["datafusion", "duckdb", "fastparquet", "numpy", "pandas", "polars"]
)

Table: TypeAlias = Any

DAY_SECONDS = 86_400
FLOATS = [math.nan, -0.0, 0.0, math.inf, -1.5, 1e30]


def signed(number: int, bits: int) -> int:
    return number % (1 << bits) - (1 << (bits - 1))


def decimal(digits: int) -> Callable[[int], Decimal]:
    return lambda n: Decimal(f"{'-' * (n % 2)}{n**4 % 10**digits}e-2")


# Each type, with a function that makes one of its values from a random number of 64 bits.
TYPES: list[tuple[Any, Callable[[int], object]]] = [
    (pa.null(), lambda n: None),
    (pa.bool_(), lambda n: n % 2 == 0),
    (pa.int8(), lambda n: signed(n, 8)),
    (pa.int16(), lambda n: signed(n, 16)),
    (pa.int32(), lambda n: signed(n, 32)),
    (pa.int64(), lambda n: signed(n, 64)),
    (pa.uint8(), lambda n: n % 2**8),
    (pa.uint16(), lambda n: n % 2**16),
    (pa.uint32(), lambda n: n % 2**32),
    (pa.uint64(), lambda n: n),
    (pa.float16(), lambda n: numpy.float16(n % 999)),
    (pa.float32(), lambda n: FLOATS[n % 6] if n % 5 == 0 else n / 7),
    (pa.float64(), lambda n: FLOATS[n % 6] if n % 5 == 0 else n / 7),
    (pa.decimal128(7, 2), decimal(7)),
    (pa.decimal128(15, 2), decimal(15)),
    (pa.decimal128(30, 2), decimal(30)),
    (pa.decimal256(50, 2), decimal(50)),
    (pa.date32(), lambda n: signed(n, 16)),
    (pa.date64(), lambda n: signed(n, 16) * DAY_SECONDS * 1000),
    (pa.time32("s"), lambda n: n % DAY_SECONDS),
    (pa.time32("ms"), lambda n: n % (DAY_SECONDS * 10**3)),
    (pa.time64("us"), lambda n: n % (DAY_SECONDS * 10**6)),
    (pa.time64("ns"), lambda n: n % (DAY_SECONDS * 10**6) * 1000),
    (pa.timestamp("s"), lambda n: signed(n, 32)),
    (pa.timestamp("ms", "UTC"), lambda n: signed(n, 42)),
    (pa.timestamp("us"), lambda n: signed(n, 52)),
    (pa.timestamp("us", "Europe/Paris"), lambda n: n % 2**50),
    (pa.timestamp("ns"), lambda n: signed(n, 62)),
    (pa.duration("s"), lambda n: signed(n, 30)),
    (pa.duration("ns"), lambda n: signed(n, 62)),
    (pa.string(), lambda n: f"é{n}" * (n % 7)),
    (pa.large_string(), str),
    (pa.binary(), lambda n: n.to_bytes(8, "big")[: n % 9]),
    (pa.binary(8), lambda n: n.to_bytes(8, "big")),
    (pa.dictionary(pa.int32(), pa.string()), lambda n: f"kind {n % 99}"),
    (pa.list_(pa.float64()), lambda n: [n / 3, None, -0.0][: n % 4]),
    (pa.list_(pa.timestamp("s")), lambda n: [signed(n, 32)] * (n % 3)),
    (pa.large_list(pa.list_(pa.string())), lambda n: [[str(n)], [], None][: n % 4]),
    (pa.struct({"x": pa.float32(), "day": pa.date64()}), lambda n: {"x": n % 9, "day": n % 99 * 86_400_000}),
    (pa.map_(pa.string(), pa.int64()), lambda n: [("a", n % 99), ("b", None)][: n % 3]),
]
COMMON = [pa.int32(), pa.int64(), pa.float64(), pa.timestamp("us"), pa.string(), pa.bool_()]


def rows_of(table: Table) -> list[str]:
    """Each column as text, in which NaN equals itself and -0 differs from 0."""
    return [repr(column.to_pylist()) for column in table.columns]


def by_datafusion(path: Path) -> list[str]:
    frame = datafusion.SessionContext().read_parquet(str(path))
    return rows_of(frame.sort(datafusion.col("k").sort()).to_arrow_table())


def by_fastparquet(path: Path) -> list[str]:
    with path.open("rb") as file:
        return [repr(column.tolist()) for _, column in fastparquet.ParquetFile(file).to_pandas().items()]


READERS: dict[str, Callable[[Path], list[str]]] = {
    "pyarrow": lambda path: rows_of(pq.read_table(path)),
    "Polars": lambda path: [repr(column.to_list()) for column in polars.read_parquet(path)],
    "DuckDB": lambda path: rows_of(duckdb.read_parquet(str(path)).arrow()),
    "DataFusion": by_datafusion,
    "fastparquet": by_fastparquet,
}


@dataclass
class Case:
    name: str
    table: Table
    flags: str = ""
    # The reader that is known to misread what the flags ask for.
    exempt: str = ""


def table_of(types: list[Any], rows: int, shapes: list[str]) -> Table:
    """The shapes lead the writer to each of its encodings, with and without definition levels."""
    draw = random.Random(rows)
    distinct = [draw.getrandbits(64) for _ in range(rows)]
    numbers: dict[str, list[int | None]] = {
        "distinct": list(distinct),
        "repeating": [draw.choice(distinct[:300]) for _ in range(rows)],
        "runs": [distinct[row // 20] for row in range(rows)],
        "constant": [distinct[0]] * rows,
        "gaps": [None if n % 3 == 0 else n for n in distinct],
        "sparse": [distinct[n % 3] if n % 11 == 0 else None for n in distinct],
        "empty": [None] * rows,
    }
    columns = {pa.field("k", pa.int64()): pa.array(range(rows))}
    for kind, value in (each for each in TYPES if each[0] in types):
        for shape in shapes or numbers:
            cells = pa.array([None if n is None else value(n) for n in numbers[shape]], kind)
            is_nullable = shape != "constant" or cells.null_count > 0
            columns[pa.field(f"{shape}{len(columns)}", kind, is_nullable)] = cells
    return pa.table(list(columns.values()), schema=pa.schema(list(columns)))


def cases() -> Iterator[Case]:
    for kind, _ in TYPES:
        yield Case(str(kind), table_of([kind], 700, []))
    common = table_of(COMMON, 700, [])
    for codec in ["none", "gzip", "lz4", "zstd"]:
        yield Case(codec, common, f"--compression {codec}")
    yield Case("delta", common, "--parquet-encoding delta", exempt="fastparquet")
    yield Case("no rows", common.slice(0, 0))
    yield Case("several pages and groups", table_of([pa.int64(), pa.float64()], 140_000, ["runs", "gaps"]))


def write(binary: str, table: Table, flags: str, ours: Path) -> None:
    source = ours.with_suffix(".arrow")
    with pa.ipc.new_file(source, table.schema) as file:
        file.write(table)
    join = f"run auto --on k {flags}".split()
    done = subprocess.run([binary, *join, "--r", source, "--output", ours], capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(f"{flags}: {done.stderr}")


def outcome(read: Callable[[Path], list[str]], path: Path) -> list[str] | str:
    """The text of each column, or the error. A panic in a reader that is written in Rust is no Exception."""
    try:
        return read(path)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return repr(error)


def faults(case: Case, ours: Path, theirs: Path) -> Iterator[str]:
    for reader, read in READERS.items():
        expected = outcome(read, theirs)
        if reader == case.exempt or isinstance(expected, str):
            print(f"{case.name}: not for {reader}")
        elif isinstance(found := outcome(read, ours), str):
            yield f"{case.name}: {reader} fails with {found}"
        elif found != expected:
            pairs = zip([*found, "nothing"], [*expected, "no more"], strict=False)
            wrong, right = next(pair for pair in pairs if pair[0] != pair[1])
            yield f"{case.name}: {reader} reads {wrong[:150]} for {right[:150]}"


def faults_of_filters(binary: str, ours: Path) -> Iterator[str]:
    """A reader skips a group by its bounds. DuckDB and Polars take NaN as the greatest number."""
    for cells, condition in [([1.0, math.nan], "x > 5"), ([-1.0, -0.0], "x >= 0"), ([0.0, 1.0], "x <= -0.0")]:
        write(binary, pa.table({"k": [0, 1], "x": cells}), "--how semi", ours)
        counts = {
            "DuckDB": len(duckdb.read_parquet(str(ours)).filter(condition).fetchall()),
            "Polars": len(polars.scan_parquet(ours).filter(polars.sql_expr(condition)).collect()),
        }
        yield from (f"{name} finds {n} of {cells} with {condition}" for name, n in counts.items() if n != 1)


def faults_of_annotations(binary: str, ours: Path) -> Iterator[str]:
    """Joins a frame of pandas with a table of times, UUIDs and JSON, of which it lacks the last row."""
    noon = datetime(2024, 1, 9, 12)
    json = pa.field("json", pa.string(), metadata={"ARROW:extension:name": "arrow.json"})
    other = pa.table({"k": [1, 2], "at": [noon] * 2, "day": [noon.date()] * 2})
    other = other.append_column("id", pa.array([b"a" * 16] * 2, pa.uuid())).append_column(
        json, [["[]", "[7]"]]
    )
    other = other.append_column("zoned", pa.array([noon] * 2, pa.timestamp("s", "Asia/Tokyo")))
    with pa.ipc.new_file(ours.with_name("other.arrow"), other.schema) as file:
        file.write(other)
    frame = pa.Table.from_pandas(pandas.DataFrame({"k": [1], "n": [2**53 + 1], "flag": [True]}))
    write(binary, frame, f"--s {ours.with_name('other.arrow')} --how right --coalesce --order r", ours)
    # The readers have different classes for the same values, so a part of each column's text is looked for.
    expected = ["[1, 2]", str(2**53 + 1), "True", "12", "2024", "aaaa|61616161", "[7]", "21|12"]
    for reader, read in READERS.items():
        found = outcome(read, ours)
        columns = zip(expected, found, strict=True)
        if isinstance(found, str) or not all(any(t in text for t in ts.split("|")) for ts, text in columns):
            yield f"annotations: {reader} reads {found}"


def main(binary: str) -> None:
    found: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        for number, case in enumerate(cases()):
            ours, theirs = (Path(folder, f"{writer}{number}.parquet") for writer in ("ours", "theirs"))
            write(binary, case.table, f"--how semi {case.flags}", ours)
            # Old Polars misreads the seconds and 64-bit dates of pyarrow's first file. Its second has none.
            pq.write_table(case.table, theirs)
            pq.write_table(pq.read_table(theirs), theirs)
            found.extend(faults(case, ours, theirs))
        found.extend(faults_of_filters(binary, Path(folder, "filtered.parquet")))
        found.extend(faults_of_annotations(binary, Path(folder, "annotated.parquet")))
    if found:
        sys.exit("\n".join(found))
    print(f"{', '.join(READERS)} read our Parquet as they read pyarrow's")


if __name__ == "__main__":
    main(sys.argv[1])
