"""Checks the reports in the console logs that scripts/numa-guest leaves."""

import json
import sys
from pathlib import Path
from typing import Any

PAGES = {"4k": "4k", "thp": "thp", "hugetlb": "hugetlb", "lopsided": "thp", "single": "4k", "chosen": "4k"}


def share_at_home(report: dict[str, Any]) -> float:
    """The share of sampled pages on their owner's node, in the worst segment of any worker."""
    return float(
        min(
            segment["pages"].get(str(worker["memory_node"]), 0) / sum(segment["pages"].values())
            for worker in report["audit"]
            for segment in worker["segments"]
        )
    )


def failures(log: Path, distinct_homes: int) -> list[str]:
    text = log.read_text(errors="replace")
    lines = dict(line[1:].split(" ", 1) for line in text.splitlines() if line[:1] == "@")
    checks = {"a job too large for its node is refused": "bytes on node 0" in lines.get("full", "")}
    for name, pages in PAGES.items():
        if not lines.get(name, "").startswith("{"):
            checks[f"{name}: it runs ({lines.get(name)})"] = False
            continue
        report = json.loads(lines[name])
        homes = {worker["memory_node"] for worker in report["audit"]}
        cpus = [worker["thread_cpus"] for worker in report["audit"]]
        share = share_at_home(report)
        checks[f"{name}: the answer"] = report["verified"] and report["matches"] == 100_000
        checks[f"{name}: real nodes"] = not any(node["emulated"] for node in report["nodes"])
        checks[f"{name}: distinct nodes"] = len(homes) == (2 if name == "chosen" else distinct_homes)
        checks[f"{name}: threads at home"] = cpus == [node["cpus"] for node in report["nodes"]]
        checks[f"{name}: page kind"] = report["pages"] == pages
        checks[f"{name}: pages at home, unless single"] = (share >= 0.99) == (name != "single")
        print(f"{log.stem} {name}: {report['pages']} pages, {share:.0%} at home in the worst segment")
    return [f"{log.stem}: {check}" for check, passed in checks.items() if not passed]


if __name__ == "__main__":
    failed = failures(Path(sys.argv[1]), 4) + failures(Path(sys.argv[2]), 3)
    sys.exit("\n".join(f"FAIL {check}" for check in failed) or None)
