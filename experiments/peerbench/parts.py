"""The benchmark's settings, and the tables of one join's own costs."""

import json
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from . import engines, keys
from .measure import Answer, Contender, on_the_clock, race, ratio, table

Rows = Iterator[list[object]]

FILES = "--r r --s s"


@dataclass
class Bench:
    binary: Path
    folder: Path
    algorithm: str
    rows: int
    repeats: int
    datasets: list[str]
    files: list[Path]
    also: list[str]
    earlier: Path | None
    chart: Path | None
    reports: dict[str, Any] = field(default_factory=dict)
    """The latest report of each join."""

    def output(self, *command: object) -> str:
        words = list(map(str, command))
        return subprocess.run(words, cwd=self.folder, check=True, stdout=subprocess.PIPE, text=True).stdout

    def ljcoord(self, line: str, binary: Path | None = None) -> dict[str, Any]:
        return dict(json.loads(self.output(binary or self.binary, *line.split(), "--json")))

    def ours(
        self, flags: str, nodes: int = 2, algorithm: str | None = None, binary: Path | None = None
    ) -> Contender:
        """One join in a new process, timed by its report."""

        def contender() -> tuple[float, Answer]:
            join = algorithm or self.algorithm
            report = self.reports[join] = self.ljcoord(f"--numa-nodes {nodes} run {join} {flags}", binary)
            return report["seconds"], (report["matches"], int(report["checksum"]))

        return contender

    def whole_process(self, flags: str) -> Contender:
        return on_the_clock(lambda: self.ours(flags)()[1])

    def generate(self, dataset: str) -> engines.Tables:
        """Writes the key files, and returns the same rows as Arrow tables."""
        for side in "rs":
            self.ljcoord(f"gen {dataset} --size {self.rows} --side {side} --output {side}")
        return self.tables()

    def tables(self) -> engines.Tables:
        return {side: engines.arrow_table(keys.read(self.folder / side)) for side in "rs"}


def costs(bench: Bench) -> None:
    def row(dataset: str) -> list[object]:
        flags = f"--dataset {dataset} --size {bench.rows}"
        one, two = race({"one": bench.ours(flags, nodes=1), "two": bench.ours(flags)}, bench.repeats).values()
        report = bench.reports[bench.algorithm]
        stages = {stage["name"]: stage["seconds"] / report["seconds"] for stage in report["stages"]}
        shares = [stages.pop(name) for name in ("partition", "shuffle", "sort", "join")]
        tiny = race({"": bench.whole_process(f"--dataset {dataset} --size 1000")}, bench.repeats)[""]
        return [
            f"`{dataset}`",
            *(f"{share:.0%}" for share in (sum(stages.values()), *shares)),
            ratio(two.median, one.median),
            ratio(report["peak_bytes"], 32 * bench.rows),
            f"{1000 * tiny.median:.0f} ms",
        ]

    stages = ["learn", "partition", "shuffle", "sort", "join"]
    header = ["dataset", *stages, "2 workers / 1", "peak / input", "1,000 rows, whole process"]
    table("Share of each stage, and costs:", header, map(row, bench.datasets))


def scale(bench: Bench) -> None:
    small, large = bench.rows // 2, bench.rows * 5

    def row(dataset: str) -> list[object]:
        contenders = {str(size): bench.ours(f"--dataset {dataset} --size {size}") for size in (small, large)}
        a, b = race(contenders, bench.repeats, same_join=False).values()
        return [f"`{dataset}`", a, b, ratio(b.median / large, a.median / small)]

    header = ["dataset", f"{small:,} rows", f"{large:,} rows", "time per tuple"]
    table("Ten times the rows:", header, map(row, bench.datasets))


def shapes(bench: Bench) -> None:
    def row(name: str, flags: str) -> list[object]:
        contenders = {
            "sparse": bench.ours(f"--dataset sparse --size {bench.rows}"),
            "shape": bench.ours(flags),
        }
        sparse, shape = race(contenders, bench.repeats, same_join=False).values()
        return [name, shape, ratio(shape.median, sparse.median)]

    def rows() -> Rows:
        for dataset in bench.datasets:
            if dataset != "sparse":
                yield row(f"`{dataset}`", f"--dataset {dataset} --size {bench.rows}")
        for name, r, s in keys.awkward(bench.rows, bench.files):
            keys.write(bench.folder / "r", r)
            keys.write(bench.folder / "s", s)
            yield row(name, FILES)

    table("Key distributions, each run in turn with `sparse`:", ["keys", "seconds", "over `sparse`"], rows())


PARTS = {part.__name__: part for part in (costs, scale, shapes)}
