"""TPC-H orders joined with lineitem: whole processes, from Parquet files to a Parquet file."""

import subprocess
import sys
from pathlib import Path

import duckdb

from .files import FileJoin, megabytes, race_files
from .measure import lead, table
from .parts import Bench

COLUMNS = ["o_orderkey", "o_orderdate", "l_partkey", "l_extendedprice"]


def generate(folder: Path, scale: float) -> list[Path]:
    """Writes the two tables, unless `folder` has them."""
    files = [folder / f"{name}.parquet" for name in ("orders", "lineitem")]
    if not all(file.is_file() for file in files):
        generator = Path(sys.executable).with_name("tpchgen-cli")
        flags = ["--quiet", "--tables=orders,lineitem", f"--scale-factor={scale}", f"--output-dir={folder}"]
        subprocess.run([generator, "parquet", *flags], check=True)
    return files


def tpch(bench: Bench, scale: float, folder: Path | None) -> None:
    orders, lineitem = generate(folder or bench.folder, scale)
    output = bench.folder / "joined.parquet"
    join = FileJoin(orders, lineitem, "o_orderkey", "l_orderkey", "inner", COLUMNS, output)
    ours = {f"ljcoord `{name}`": join.ours(bench.binary, name) for name in [bench.algorithm, *bench.also]}
    peers = join.peers()
    outcomes = race_files(bench, ours | peers, output)

    of_peers = [outcomes[name] for name in peers]
    counts = [duckdb.read_parquet(str(file)).shape[0] for file in (orders, lineitem)]
    table(
        f"TPC-H, {counts[0]:,} orders with {counts[1]:,} line items; whole process, four columns to Parquet "
        "with snappy; equal rows:",
        ["engine", "seconds", "output", "over the fastest peer"],
        (
            [name, outcome.timing, megabytes(outcome.size), lead(outcome, of_peers)]
            for name, outcome in outcomes.items()
        ),
    )
