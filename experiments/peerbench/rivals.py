"""Our joins against each other: `auto`, the indexed joins, their memory, and MPI."""

import json
from collections import defaultdict
from typing import Any

from . import engines
from .measure import Answer, Contender, Timing, race, ratio, table
from .parts import FILES, Bench, Rows

INDEXED = ["seq_h", "lognorm", "sparse", "clustered"]
Reports = dict[str, list[dict[str, Any]]]


def compared(bench: Bench, line: str, into: Reports, suffix: str = "") -> list[str]:
    """One turn of several joins in one process. Returns their names, the fastest first."""
    results = bench.ljcoord(f"--numa-nodes 2 compare {line}")["results"]
    for report in results:
        into[report["algorithm"] + suffix].append(report)
    return [report["algorithm"] for report in results]


def timing(reports: list[dict[str, Any]], *fields: str) -> Timing:
    return Timing([sum(report[field] for field in fields) for report in reports])


def choice(bench: Bench) -> None:
    """All joins run once; `auto` then races the best two."""

    def row(dataset: str, times: int) -> list[object]:
        flags = f"--dataset {dataset} --r-size {bench.rows // times} --s-size {bench.rows}"
        # At equal sizes, building any index takes longer than the best join.
        families = "sort hash" if times == 1 else "sort hash index"
        names = compared(bench, f"{families} {flags}", defaultdict(list))[:2]
        reports: Reports = defaultdict(list)
        for _ in range(bench.repeats):
            compared(bench, f"auto {' '.join(names)} {flags}", reports)
        costs = {name: timing(runs, "seconds", "index_seconds") for name, runs in reports.items()}
        best, auto = min(names, key=lambda name: costs[name].median), costs["auto"]
        picked = reports["auto"][0]["choice"]["algorithm"]
        cells = [f"`{picked}`", auto, f"`{best}`", costs[best], ratio(auto.median, costs[best].median)]
        return [f"`{dataset}`", f"1:{times}", *cells]

    header = ["dataset", "R:S", "picked", "`auto`", "best other", "seconds", "time over best"]
    rows = (row(dataset, times) for dataset in bench.datasets for times in (1, 10, 100, 1000))
    table("`auto` against our best other join, index builds included:", header, rows)


def indexes(bench: Bench) -> None:
    datasets = [dataset for dataset in bench.datasets if dataset in INDEXED]
    probes: dict[str, list[object]] = defaultdict(list)
    builds: dict[str, list[object]] = defaultdict(list)
    for dataset in datasets:
        peer = Timing([])
        reports: Reports = defaultdict(list)
        with engines.in_duckdb(bench.generate(dataset)) as duckdb:
            for _ in range(bench.repeats):
                compared(bench, f"index blsj {FILES}", reports)
                compared(bench, f"hash-inlj cuckoo-inlj {FILES} --prefetch off", reports, " --prefetch off")
                seconds, answer = duckdb()
                peer.seconds.append(seconds)
                if any(
                    (runs[-1]["matches"], int(runs[-1]["checksum"])) != answer for runs in reports.values()
                ):
                    raise SystemExit(f"error: the answers differ on {dataset}")
        for join, runs in sorted(reports.items()):
            probe = timing(runs, "seconds").median
            probes[f"`{join}`"].append(f"{probe:.3f} ({ratio(peer.median, probe)})")
            if join.endswith("-inlj"):
                build = ratio(timing(runs, "index_seconds").median, timing(reports["blsj"], "seconds").median)
                builds[f"`{join}`"].append(f"{build}, {ratio(runs[0]['index_bytes'], 16 * bench.rows)}")
        probes["DuckDB"].append(peer)

    def rows(cells: dict[str, list[object]]) -> Rows:
        return ([join, *row] for join, row in cells.items())

    header = ["join", *(f"`{dataset}`" for dataset in datasets)]
    table("Seconds without the index build (speed over DuckDB's whole join):", header, rows(probes))
    table("Build time over `blsj`'s seconds, and the index's bytes over R's:", header, rows(builds))


def peaks(bench: Bench) -> None:
    listed = json.loads(bench.output(bench.binary, "list", "--json"))
    names = [row["name"] for row in listed if row["family"] != "index"]

    def peak(name: str, dataset: str) -> str:
        report = bench.ljcoord(f"--numa-nodes 2 run {name} --dataset {dataset} --size {bench.rows}")
        return ratio(report["peak_bytes"], 32 * bench.rows)

    rows: Rows = ([f"`{dataset}`", *(peak(name, dataset) for name in names)] for dataset in bench.datasets)
    table("Peak memory over the input's bytes:", ["dataset", *(f"`{name}`" for name in names)], rows)


def mpi(bench: Bench) -> None:
    """Needs a binary with the feature `mpi`. TCP stays on the loopback interface."""

    def report(ranks: int, layer: str, flags: str) -> dict[str, Any]:
        options = f"--allow-run-as-root --oversubscribe --bind-to none -n {ranks}  --mca pml ob1"
        loopback = f"--mca btl self,{layer} --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo"
        line = f"--transport mpi run {bench.algorithm} {flags} --json"
        return dict(
            json.loads(bench.output("mpirun", *f"{options} {loopback}".split(), bench.binary, *line.split()))
        )

    def row(dataset: str) -> list[object]:
        flags = f"--dataset {dataset} --size {bench.rows}"

        def over(layer: str) -> Contender:
            def contender() -> tuple[float, Answer]:
                ran = report(2, layer, flags)
                return ran["seconds"], (ran["matches"], int(ran["checksum"]))

            return contender

        times = race({"shm": bench.ours(flags), "vader": over("vader"), "tcp": over("tcp")}, bench.repeats)
        shares = [f"{times['shm'].median / times[layer].median:.0%}" for layer in ("vader", "tcp")]
        largest = max(node["peak_bytes"] for node in report(4, "vader", flags)["nodes"])
        return [
            f"`{dataset}`",
            *times.values(),
            *shares,
            ratio(largest, bench.reports[bench.algorithm]["peak_bytes"] / 4),
        ]

    header = [
        "dataset",
        "shared memory",
        "MPI",
        "MPI, TCP",
        "throughput",
        "over TCP",
        "largest of 4 ranks / quarter",
    ]
    table("Two forked workers against two ranks on one machine:", header, map(row, bench.datasets))


PARTS = {part.__name__: part for part in (choice, indexes, peaks, mpi)}
