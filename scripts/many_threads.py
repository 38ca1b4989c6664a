#!/usr/bin/env python3
"""Runs the joins with more threads than cores, and prints how many cores they could keep busy."""

import argparse
import json
import statistics
import subprocess
from dataclasses import dataclass
from typing import Any

Report = dict[str, Any]


@dataclass
class Benchmark:
    binary: str
    size: str

    def ask(self, *words: str) -> bytes:
        return subprocess.check_output([self.binary, *words, "--json"])

    def joins(self) -> list[str]:
        return [row["name"] for row in json.loads(self.ask("list"))]

    def run(self, join: str, nodes: int, threads: int) -> Report:
        machine = ["--numa-nodes", str(nodes), "--threads", str(threads)]
        data = ["--dataset", "sparse", "--size", self.size]
        return dict(json.loads(self.ask(*machine, "run", join, *data)))

    def slowdown(self, join: str, rounds: int) -> float:
        """The median of the time with 80 threads over that with 2. The two take turns."""
        return statistics.median(
            float(self.run(join, 2, 80)["seconds"] / self.run(join, 2, 2)["seconds"]) for _ in range(rounds)
        )


def serial_seconds(report: Report) -> float:
    return float(sum(stage["serial_seconds"] for stage in report["stages"]))


def pool_seconds(report: Report) -> float:
    return float(sum(stage["cpu_seconds"] for stage in report["stages"]) - serial_seconds(report))


def shares(report: Report, threads: int, few: Report) -> str:
    """The share of the cores that would be busy, and the share that would do useful work.

    The critical path is the mean pool thread's CPU time plus the serial time. Useful is only as much work as
    the same join takes on `few` threads, so that work which many threads add does not count in their favour.
    """
    core_seconds = pool_seconds(report) + threads * serial_seconds(report)
    return f"{pool_seconds(report) / core_seconds:.0%}, {pool_seconds(few) / core_seconds:.0%}"


def peak_over_input(report: Report) -> float:
    return float(report["peak_bytes"] / (16 * (report["r_rows"] + report["s_rows"])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("--size", default="128M")
    parser.add_argument("--joins", help="separated by commas; default: all")
    parser.add_argument(
        "--timed", default="blsj,phj,mway", help="the joins that are also timed with 2 threads"
    )
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    benchmark = Benchmark(args.binary, args.size)
    joins = args.joins.split(",") if args.joins else benchmark.joins()
    print(
        "| join | busy, useful: 2 nodes, 80 threads | 8, 384 "
        "| peak / input: 8, 384 | seconds: 80 threads / 2 |"
    )
    print("|---|---|---|---|---|")
    for join in joins:
        try:
            few, report = benchmark.run(join, 2, 2), benchmark.run(join, 2, 80)
        except subprocess.CalledProcessError:
            print(f"| `{join}` | failed | | | |", flush=True)
            continue
        cells = [f"`{join}`", shares(report, 80, few), "", "", ""]
        if any(stage["name"] == "partition" for stage in report["stages"]):
            report = benchmark.run(join, 8, 384)
            cells[2:4] = [shares(report, 384, few), f"{peak_over_input(report):.2f}x"]
        if join in args.timed.split(","):
            cells[4] = f"{benchmark.slowdown(join, args.rounds):.2f}x"
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
