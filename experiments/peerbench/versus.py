"""Our joins against the other engines, and against an earlier build."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack

from . import chart, engines, keys
from .measure import Answer, Timing, on_the_clock, race, ratio, table
from .parts import FILES, Bench

MOST_MATCHES_PER_ROW = 20
COLD_DUCKDB = """
import duckdb, sys
db = duckdb.connect(config={"threads": int(sys.argv[1])})
db.execute("set enable_progress_bar = false")
db.read_parquet("r.parquet").create_view("r")
db.read_parquet("s.parquet").create_view("s")
print(*(value or 0 for value in db.execute(sys.argv[2]).fetchone()))
"""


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


def memory(bench: Bench) -> None:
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
            ratio(report["peak_bytes"], 32 * bench.rows),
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
    table("Tables in memory:", header, (row(name, tables) for name, tables in key_sets(bench)))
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
    if bench.chart:
        nodes = "emulated nodes" if bench.reports[joins[0]]["nodes"][0]["emulated"] else "nodes"
        conditions = (
            f"{bench.rows:,} rows a side on {engines.CORES} cores; ljcoord on 2 {nodes}, with its memory"
        )
        chart.draw(bench.chart, medians, joins, f"{conditions} faulted in advance.\n{engines.VERSIONS}.")


def cold(bench: Bench) -> None:
    def duckdb() -> Answer:
        output = bench.output(sys.executable, "-c", COLD_DUCKDB, engines.CORES, engines.QUERY)
        matches, checksum = output.split()
        return int(matches), int(checksum)

    def row(name: str, tables: engines.Tables) -> list[object]:
        engines.write_parquet(tables, bench.folder)
        times = race({"ours": bench.whole_process(FILES), "duckdb": on_the_clock(duckdb)}, bench.repeats)
        return [f"`{name}`", *times.values(), ratio(times["duckdb"].median, times["ours"].median)]

    header = ["keys", "ljcoord, SOSD files", "DuckDB, Parquet", "over DuckDB"]
    rows = (row(name, tables) for name, tables in key_sets(bench))
    table("Whole process, from files in the page cache to the answer:", header, rows)


PARTS = {part.__name__: part for part in (memory, cold)}
