"""Joins from files to a file, timed as whole processes. The parts `tpch`, `h2o` and `keys` are such."""

import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import duckdb

from .engines import CORES
from .measure import Outcome, Timing
from .parts import Bench

Command = list[object]

# Arguments: R, S, their keys, the kind of join, the columns, the output, threads, variant.
# No engine has to keep an order. A column of S that R has too gets `_s`, as in ljcoord.
DUCKDB = """
import duckdb, sys
r, s, r_key, s_key, how, columns, output, threads, variant = sys.argv[1:]
db = duckdb.connect(config={"threads": int(threads), "preserve_insertion_order": False})
db.execute("set enable_progress_bar = false")
for name, file in (("r", r), ("s", s)):
    is_csv = file.endswith(".csv")
    (db.read_csv(file, all_varchar=variant == "text") if is_csv else db.read_parquet(file)).create_view(name)
cells = (f"s.{name[:-2]} as {name}" if name.endswith("_s") else
         f"r.{name}" if name + "_s" in columns.split(",") or name in r_key.split(",") else name
         for name in columns.split(","))
on = " and ".join(f"r.{a} = s.{b}" for a, b in zip(r_key.split(","), s_key.split(",")))
parquet = f"format parquet, compression snappy, parquet_version {variant}"
db.execute(f'''copy (select {", ".join(cells)} from r {how} join s on {on})
               to '{output}' ({"format csv" if output.endswith(".csv") else parquet})''')
"""
POLARS = """
import polars as pl, sys
r, s, r_key, s_key, how, columns, output, _, variant = sys.argv[1:]
engine, _, cells = variant.partition(",")
def scan(file):
    return pl.scan_csv(file, infer_schema=cells != "text") if file.endswith(".csv") else pl.scan_parquet(file)
has_s_key = s_key + ("_s" if s_key == r_key else "") in columns.split(",")
on = {"left_on": r_key.split(","), "right_on": s_key.split(",")}
joined = scan(r).join(scan(s), **on, how=how, suffix="_s", coalesce=not has_s_key)
joined = joined.select(columns.split(","))
if output.endswith(".csv"):
    joined.sink_csv(output, maintain_order=False, engine=engine)
else:
    joined.sink_parquet(output, compression="snappy", maintain_order=False, engine=engine)
"""
PEERS = {
    ".parquet": {
        "DuckDB, format 1": (DUCKDB, "v1"),
        "DuckDB, format 2": (DUCKDB, "v2"),
        "Polars, streaming": (POLARS, "streaming"),
        "Polars, in memory": (POLARS, "in-memory"),
    },
    ".csv": {
        "DuckDB": (DUCKDB, "typed"),
        "DuckDB, as text": (DUCKDB, "text"),
        "Polars, streaming": (POLARS, "streaming"),
        "Polars, streaming as text": (POLARS, "streaming,text"),
        "Polars, in memory": (POLARS, "in-memory"),
    },
}


@dataclass
class FileJoin:
    r: Path
    s: Path
    r_key: str
    s_key: str
    how: str
    columns: list[str]
    output: Path

    def ours(self, binary: Path, algorithm: str) -> Command:
        files: Command = ["--r", self.r, "--s", self.s, "--output", self.output]
        keys = ["--r-key", self.r_key, "--s-key", self.s_key, "--how", self.how]
        return [
            binary,
            "--numa-nodes",
            2,
            "run",
            algorithm,
            *files,
            *keys,
            "--select",
            ",".join(self.columns),
        ]

    def peers(self) -> dict[str, Command]:
        join: Command = [
            self.r,
            self.s,
            self.r_key,
            self.s_key,
            self.how,
            ",".join(self.columns),
            self.output,
        ]
        return {
            name: [sys.executable, "-c", script, *join, CORES, variant]
            for name, (script, variant) in PEERS[self.output.suffix].items()
        }


def digest(file: Path) -> tuple[object, ...]:
    """The rows' number, the sum of their hashes, and the columns' names and types.

    Text is read as typed values, since engines spell one float in several ways.
    """
    rows = duckdb.read_csv(str(file)) if file.suffix == ".csv" else duckdb.read_parquet(str(file))
    count, hashes = rows.aggregate(f"count(*), sum(hash({', '.join(rows.columns)}))").fetchall()[0]
    return count, hashes, *rows.columns, *map(str, rows.types)


def race_files(bench: Bench, commands: Mapping[str, Command], output: Path) -> dict[str, Outcome]:
    """Runs the commands in turn, each twice in a row. Each writes `output`, and their rows must agree."""
    outcomes = {name: Outcome(Timing([]), Timing([])) for name in commands}
    digests = {}
    for _ in range(bench.repeats):
        for name, command in commands.items():
            for timing in (outcomes[name].timing, outcomes[name].again):
                output.unlink(missing_ok=True)
                started = time.perf_counter()
                bench.output(*command)
                timing.seconds.append(time.perf_counter() - started)
            outcomes[name].size = output.stat().st_size
            digests[name] = digest(output)
            output.unlink()
        if len(set(digests.values())) > 1:
            raise SystemExit(f"error: the rows differ: {digests}")
    return outcomes


def resident_bytes(process: int) -> int:
    """The memory of a process and its descendants. A page that several of them map counts once."""
    folder = Path(f"/proc/{process}")
    try:
        lines = (folder / "smaps_rollup").read_text().splitlines()
        children = [child for task in folder.glob("task/*/children") for child in task.read_text().split()]
    except OSError:
        return 0
    own = sum(1024 * int(line.split()[1]) for line in lines if line.startswith("Pss:"))
    return own + sum(resident_bytes(int(child)) for child in children)


def peak_bytes(command: Command, output: Path) -> int:
    """The most memory seen in a run of its own, since watching a process slows it down."""
    words = list(map(str, command))
    peak = 0
    with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, resident_bytes(process.pid))
            time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, words)
    output.unlink()
    return peak


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"
