"""Checks the log of one guest that scripts/numa-guest has booted.

A line has what a case expects, its command, its exit status, its errors and its output. A case must succeed
with the right answer and no warning, unless these words say otherwise:

    pages=KIND         the report has this kind of page
    homes=0,2          the workers have these memory nodes, and pages and threads are where the report says
    huge-pages=FOUND   `doctor` finds this
    warns=WORD         there is a warning with this word
    refused=WORD       there is one line of error with this word
    may-refuse=WORD    it either succeeds, or is refused like that
    killed=yes         that error may be the death of a worker
    may-note=WORD      there may be notes with this word
    synced=yes         the report has a time for the sync
    holds=yes          the command is any script, which has to succeed
    misused=WORD       there is an error of usage with this word
"""

import json
import math
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Report = dict[str, Any]
HUGE_PAGE = 2 << 20


def nodes_of(segment: Report) -> Counter[int]:
    return Counter({int(node): pages for node, pages in segment["pages"].items()})


def is_even(pages: Counter[int], nodes: set[int], parts: int) -> bool:
    """Whether sampled pages take turns among the nodes, given that they lie in so many equal parts."""
    most = math.ceil(parts / len(nodes)) / parts
    return set(pages) <= nodes and max(pages.values()) / pages.total() <= most + 0.02


def placement_faults(report: Report, homes: list[int]) -> Iterator[str]:
    audit = report["audit"]
    if [worker["memory_node"] for worker in audit] != homes:
        yield "the workers have other memory nodes"
    if any(node["emulated"] for node in report["nodes"]):
        yield "the nodes are emulated"
    if [worker["thread_cpus"] for worker in audit] != [node["cpus"] for node in report["nodes"]]:
        yield "threads are not on their CPUs"
    is_small = report["pages"] == "4k"
    for number, area in enumerate(segment["area"] for segment in audit[0]["segments"]):
        regions = [nodes_of(worker["segments"][number]) for worker in audit]
        if area == "spreadindex":
            # The index is in the first region.
            pages = math.ceil(report["index_bytes"] / (4096 if is_small else HUGE_PAGE))
            is_placed = pages > 1 and is_even(regions[0], set(homes), pages)
        elif report["placement"] == "interleave":
            # Each region of these small inputs has one huge page, or at least 16 small ones.
            pages = len(regions) * (16 if is_small else 1)
            is_placed = is_even(sum(regions, Counter()), set(homes), pages)
        else:
            meant = homes if report["placement"] == "local" else homes[:1] * len(homes)
            is_placed = [set(region) for region in regions] == [{home} for home in meant]
        if not is_placed:
            yield f"`{area}` lies on {[dict(region) for region in regions]}"


def faults(expected: dict[str, str], command: str, status: int, errors: str, output: str) -> Iterator[str]:
    if "misused" in expected:
        if status != 2 or expected["misused"] not in errors:
            yield f"it is not refused as bad usage: status {status}, {errors}"
        return
    if "refused" in expected or ("may-refuse" in expected and status != 0):
        word = expected.get("refused") or expected["may-refuse"]
        if (
            status != 1
            or errors.count("error:") != 1
            or word not in errors
            or ("died" in errors and "killed" not in expected)
        ):
            yield f"it is not refused for its {word}: status {status}, {errors}"
        return
    if status != 0:
        yield f"status {status}, {errors}"
        return
    if "holds" in expected:
        return
    if "may-note" in expected:
        errors = "".join(note for note in errors.split("note: ") if expected["may-note"] not in note)
    if (expected["warns"] not in errors) if "warns" in expected else errors:
        yield f"its warnings are: {errors or 'none'}"
    report = json.loads(output)
    if "huge-pages" in expected:
        if report[0]["found"] != expected["huge-pages"]:
            yield f"it finds {report[0]}"
        return
    if report["matches"] != report["s_rows"] or report["verified"] != ("--verify" in command):
        yield "the answer is wrong"
    if (report["sync_seconds"] > 0) != ("synced" in expected):
        yield f"its sync took {report['sync_seconds']} s"
    if report["pages"] != expected.get("pages", report["pages"]):
        yield f"its pages are {report['pages']}"
    if "homes" in expected:
        yield from placement_faults(report, [int(node) for node in expected["homes"].split(",")])


def failures(log: Path) -> Iterator[str]:
    lines = log.read_text(errors="replace").splitlines()
    if len(lines) < 2 or lines[-1] != "exit 0":
        yield f"the guest did not finish; see {log.with_suffix('.console')}"
        return
    for line in lines[:-1]:
        words, command, status, errors, output = line.split("\t")
        expected = dict(word.split("=", 1) for word in words.split())
        for fault in faults(expected, command, int(status), errors, output):
            yield f"{command} ({words}): {fault}"
    print(f"{log.stem}: {len(lines) - 1} cases")


if __name__ == "__main__":
    path = Path(sys.argv[1])
    sys.exit("\n".join(f"FAIL {path.stem}: {failure}" for failure in failures(path)) or None)
