"""Our joins against the other engines, and against an earlier build."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from . import chart, engines, keys
from .measure import Answer, Contender, Timing, lead, on_the_clock, race, race_twice, ratio, table
from .parts import FILES, Bench

MOST_MATCHES_PER_ROW = 20
COLD_DUCKDB = """
import duckdb, sys, time
db = duckdb.connect(config={"threads": int(sys.argv[1])})
db.execute("set enable_progress_bar = false")
started = time.perf_counter()
(matches,) = db.execute("select count(*) from 'r.parquet' join 's.parquet' using (k)").fetchone()
db.close()
print(time.perf_counter() - started, matches)
"""
FOREIGN_KEYS = {"1:16": (16, 1.0), "1:640": (640, 1.0), "1:32, 2% match": (32, 0.02)}
"""For each shape, the rows of S for each row of R, and the share of S that has a partner."""


def key_sets(bench: Bench) -> Iterator[tuple[str, engines.Tables]]:
    """Writes the key files of each dataset and each widened file in turn."""
    for dataset in bench.datasets:
        yield dataset, bench.generate(dataset)
    for path in bench.files:
        r, s = keys.widened_self_join(path, bench.rows)
        if (matches := keys.self_matches(r)) > MOST_MATCHES_PER_ROW * bench.rows:
            print(f"{path.name} is left out: the peers would enumerate {matches:,} matches", file=sys.stderr)
            continue
        keys.write(bench.folder / "r", r)
        keys.write(bench.folder / "s", s)
        yield path.name.rpartition("_uint")[0] or path.name, bench.tables()


def foreign_key_sets(bench: Bench) -> Iterator[tuple[str, engines.Tables]]:
    """Writes the key files of each shape in turn, with dense and sparse keys. S has twice `--size` rows."""
    for dataset in (name for name in ("seq_h", "sparse") if name in bench.datasets):
        for shape, (ratio_of_rows, matching) in FOREIGN_KEYS.items():
            bench.ljcoord(f"gen {dataset} --size {max(2, 4 * bench.rows // ratio_of_rows)} --output r")
            r, s = keys.foreign(keys.read(bench.folder / "r"), 2 * bench.rows, matching)
            keys.write(bench.folder / "r", r)
            keys.write(bench.folder / "s", s)
            yield f"{dataset}, {shape}", bench.tables()


def memory(bench: Bench) -> None:
    count_in_memory(bench, key_sets(bench), bench.chart)


def foreign(bench: Bench) -> None:
    count_in_memory(bench, foreign_key_sets(bench), None)


def count_in_memory(bench: Bench, sets: Iterator[tuple[str, engines.Tables]], drawing: Path | None) -> None:
    joins = list(dict.fromkeys([bench.algorithm, *bench.also]))
    medians: dict[str, dict[str, float]] = {}
    ratios: list[list[object]] = []

    def compare(name: str, join: str, times: dict[str, Timing]) -> list[object]:
        ours = times[join].median
        fastest = min(engines.PEERS, key=lambda peer: times[peer].median)
        report = bench.reports[join]
        return [
            f"`{name}`",
            f"`{join}`",
            report["tuple_bytes"],
            f"{ratio(times[fastest].median, ours)} {fastest}",
            *([ratio(times[f"earlier {join}"].median, ours)] if bench.earlier else []),
            ratio(times[f"pairs {join}"].median, ours),
            ratio(report["peak_bytes"], 16 * (report["r_rows"] + report["s_rows"])),
        ]

    def row(name: str, tables: engines.Tables) -> list[object]:
        with ExitStack() as stack:
            contenders = {peer: stack.enter_context(load(tables)) for peer, load in engines.PEERS.items()}
            for join in joins:
                if bench.earlier:
                    contenders[f"earlier {join}"] = bench.ours(FILES, algorithm=join, binary=bench.earlier)
                contenders[f"pairs {join}"] = bench.ours(f"{FILES} --result pairs", algorithm=join)
                contenders[join] = bench.ours(FILES, algorithm=join)
            times = race(contenders, bench.repeats)
        shown = [*joins, *engines.PEERS]
        medians[name] = {contender: times[contender].median for contender in shown}
        ratios.extend(compare(name, join, times) for join in joins)
        return [f"`{name}`", *(times[contender] for contender in shown)]

    header = ["keys", *(f"`{join}`" for join in joins), *engines.PEERS]
    table("Tables in memory:", header, (row(name, tables) for name, tables in sets))
    earlier = ["over the earlier build"] if bench.earlier else []
    header = [
        "keys",
        "join",
        "tuple bytes",
        "over the fastest peer",
        *earlier,
        "pairs / count",
        "peak / input",
    ]
    table("From the same turns:", header, ratios)
    floor = bench.ljcoord(f"--numa-nodes 2 memcpy --size {bench.rows}")["seconds"]
    print(f"\nOne parallel `memcpy` of both inputs takes {floor:.3f} s.")
    if drawing:
        nodes = "emulated nodes" if bench.reports[joins[0]]["nodes"][0]["emulated"] else "nodes"
        conditions = (
            f"{bench.rows:,} rows a side on {engines.CORES} cores; ljcoord on 2 {nodes}, with its memory"
        )
        chart.draw(drawing, medians, joins, f"{conditions} faulted in advance.\n{engines.VERSIONS}.")


def cold(bench: Bench) -> None:
    """Both read only the key column, so DuckDB computes no checksum and only the counts are compared."""
    joins = list(dict.fromkeys([bench.algorithm, *bench.also]))

    def duckdb() -> tuple[float, Answer]:
        seconds, matches = bench.output(sys.executable, "-c", COLD_DUCKDB, engines.CORES).split()
        return float(seconds), (int(matches), 0)

    def ours(join: str) -> Contender:
        line = f"--numa-nodes 2 run {join} --r r.parquet --s s.parquet --on k"
        return on_the_clock(lambda: (bench.ljcoord(line)["matches"], 0))

    def row(name: str, tables: engines.Tables) -> list[object]:
        engines.write_parquet(tables, bench.folder)
        times = race_twice({**{join: ours(join) for join in joins}, "duckdb": duckdb}, bench.repeats)
        return [f"`{name}`", *times.values(), *(lead(times[join], [times["duckdb"]]) for join in joins)]

    ours_named = [f"`{join}`" for join in joins]
    header = ["keys", *ours_named, "DuckDB, without its start", *(f"{join} over it" for join in ours_named)]
    rows = (row(name, tables) for name, tables in key_sets(bench))
    table("Whole process, from Parquet files in the page cache to the count:", header, rows)


PARTS = {part.__name__: part for part in (memory, foreign, cold)}
