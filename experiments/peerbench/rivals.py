"""Our joins against each other: `auto`, the indexed joins, their memory, and MPI."""

import json
from typing import Any

from . import engines
from .measure import Answer, Contender, race, ratio, table
from .parts import FILES, Bench, Rows

INDEXED = ["seq_h", "lognorm", "sparse", "clustered"]


def whole_cost(bench: Bench, algorithm: str, flags: str) -> Contender:
    """A join with the building of its index."""

    def contender() -> tuple[float, Answer]:
        seconds, answer = bench.ours(flags, algorithm=algorithm)()
        return seconds + bench.reports[algorithm]["index_seconds"], answer

    return contender


def choice(bench: Bench) -> None:
    """All joins run once; `auto` then races the best two."""

    def row(dataset: str, times: int) -> list[object]:
        flags = f"--dataset {dataset} --r-size {bench.rows // times} --s-size {bench.rows}"
        # Sorting R alone takes about half a join, so at equal sizes no indexed join can be among the best.
        families = "sort hash" if times == 1 else "sort hash index"
        ranked = bench.ljcoord(f"--numa-nodes 2 compare {families} {flags}")["results"]
        names = [report["algorithm"] for report in ranked[:2]]
        timings = race({name: whole_cost(bench, name, flags) for name in [*names, "auto"]}, bench.repeats)
        best, auto = min(names, key=lambda name: timings[name].median), timings["auto"]
        picked = bench.reports["auto"]["choice"]["algorithm"]
        cells = [f"`{picked}`", auto, f"`{best}`", timings[best], ratio(auto.median, timings[best].median)]
        return [f"`{dataset}`", f"1:{times}", *cells]

    header = ["dataset", "R:S", "picked", "`auto`", "best other", "seconds", "time over best"]
    rows = (row(dataset, times) for dataset in bench.datasets for times in (1, 10, 100, 1000))
    table("`auto` against our best other join, index builds included:", header, rows)


def indexes(bench: Bench) -> None:
    """Each index is built once a round and probed three times."""
    names = [
        row["name"]
        for row in json.loads(bench.output(bench.binary, "list", "--json"))
        if row["family"] == "index"
    ]
    joins = [*names, "hash-inlj --prefetch off", "cuckoo-inlj --prefetch off", "blsj"]
    datasets = [dataset for dataset in bench.datasets if dataset in INDEXED]
    probes: dict[str, list[object]] = {join: [] for join in [*joins, "DuckDB"]}
    builds: dict[str, list[object]] = {join: [] for join in names}
    for dataset in datasets:
        duckdb = engines.in_duckdb(*bench.generate(dataset))
        ours = {join: bench.ours(f"{FILES} --repeat 3", algorithm=join) for join in joins}
        times = race({**ours, "DuckDB": duckdb}, bench.repeats)
        for join, timing in times.items():
            probes[join].append(f"{timing.median:.3f} ({ratio(times['DuckDB'].median, timing.median)})")
        for join in names:
            report = bench.reports[join]
            build = ratio(report["index_seconds"], times["blsj"].median)
            builds[join].append(f"{build}, {ratio(report['index_bytes'], 16 * bench.rows)}")

    def rows(cells: dict[str, list[object]]) -> Rows:
        return ([join if join == "DuckDB" else f"`{join}`", *row] for join, row in cells.items())

    header = ["join", *(f"`{dataset}`" for dataset in datasets)]
    table("Seconds without the index build (speed over DuckDB's whole join):", header, rows(probes))
    table("The last build over `blsj`'s seconds, and the index over R's bytes:", header, rows(builds))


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
        options = f"--allow-run-as-root --oversubscribe --bind-to none -n {ranks} --mca pml ob1 --mca btl self,{layer}"
        loopback = "--mca btl_tcp_if_include lo --mca oob_tcp_if_include lo"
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
