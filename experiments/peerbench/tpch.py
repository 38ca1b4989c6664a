"""TPC-H orders joined with lineitem: whole processes, from Parquet files to a Parquet file."""

import subprocess
import sys
import time
from pathlib import Path

import duckdb

from .engines import CORES
from .measure import Timing, ratio, table
from .parts import Bench

COLUMNS = "o_orderkey,o_orderdate,l_partkey,l_extendedprice"

# Arguments: orders, lineitem, output, columns, threads, variant. No engine has to keep an order.
DUCKDB = """
import duckdb, sys
orders, lineitem, output, columns, threads, version = sys.argv[1:]
db = duckdb.connect(config={"threads": int(threads), "preserve_insertion_order": False})
db.execute("set enable_progress_bar = false")
db.read_parquet(orders).create_view("orders")
db.read_parquet(lineitem).create_view("lineitem")
db.execute(f'''copy (select {columns} from orders join lineitem on o_orderkey = l_orderkey)
               to '{output}' (format parquet, compression snappy, parquet_version {version})''')
"""
POLARS = """
import polars as pl, sys
orders, lineitem, output, columns, _, engine = sys.argv[1:]
joined = pl.scan_parquet(orders).join(pl.scan_parquet(lineitem), left_on="o_orderkey", right_on="l_orderkey")
joined.select(columns.split(",")).sink_parquet(
    output, compression="snappy", maintain_order=False, engine=engine
)
"""
PEERS = {
    "DuckDB, format 1": (DUCKDB, "v1"),
    "DuckDB, format 2": (DUCKDB, "v2"),
    "Polars, streaming": (POLARS, "streaming"),
    "Polars, in memory": (POLARS, "in-memory"),
}


def generate(folder: Path, scale: float) -> list[Path]:
    """Writes the two tables, unless `folder` has them."""
    files = [folder / f"{name}.parquet" for name in ("orders", "lineitem")]
    if not all(file.is_file() for file in files):
        generator = Path(sys.executable).with_name("tpchgen-cli")
        flags = ["--quiet", "--tables=orders,lineitem", f"--scale-factor={scale}", f"--output-dir={folder}"]
        subprocess.run([generator, "parquet", *flags], check=True)
    return files


def digest(file: Path) -> tuple[object, ...]:
    """The rows' number, the sum of their hashes, and the columns' names and types."""
    rows = duckdb.read_parquet(str(file))
    count, hashes = rows.aggregate(f"count(*), sum(hash({COLUMNS}))").fetchall()[0]
    return count, hashes, *rows.columns, *map(str, rows.types)


def tpch(bench: Bench, scale: float, folder: Path | None) -> None:
    orders, lineitem = generate(folder or bench.folder, scale)
    output = bench.folder / "joined.parquet"
    flags = f"--r-key o_orderkey --s-key l_orderkey --select {COLUMNS} --compression snappy".split()
    files = ["--r", orders, "--s", lineitem, "--output", output]
    commands: dict[str, list[object]] = {
        f"ljcoord `{name}`": [bench.binary, "--numa-nodes", 2, "run", name, *files, *flags]
        for name in dict.fromkeys([bench.algorithm, *bench.also])
    }
    for name, (script, variant) in PEERS.items():
        commands[name] = [sys.executable, "-c", script, orders, lineitem, output, COLUMNS, CORES, variant]

    timings, sizes, digests = {name: Timing([]) for name in commands}, {}, {}
    for _ in range(bench.repeats):
        for name, command in commands.items():
            started = time.perf_counter()
            bench.output(*command)
            timings[name].seconds.append(time.perf_counter() - started)
            sizes[name], digests[name] = output.stat().st_size, digest(output)
            output.unlink()
        if len(set(digests.values())) > 1:
            raise SystemExit(f"error: the rows differ: {digests}")

    best = min(timings[name].median for name in PEERS)
    counts = [duckdb.read_parquet(str(file)).shape[0] for file in (orders, lineitem)]
    table(
        f"TPC-H, {counts[0]:,} orders with {counts[1]:,} line items; whole process, four columns to Parquet "
        "with snappy; equal rows:",
        ["engine", "seconds", "output", "over the fastest peer"],
        (
            [name, timing, f"{sizes[name] / 1e6:.0f} MB", ratio(best, timing.median)]
            for name, timing in timings.items()
        ),
    )
