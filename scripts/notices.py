#!/usr/bin/env python3
"""Prints the licences and notices of the crates that are linked into a build, for its package to carry.

The arguments go to `cargo tree`, and name the build: `scripts/notices.py -p ljcoord-python --target TRIPLE`.
The files are taken from anywhere in a crate, since Arrow has a NOTICE that must travel with it, and the C
libraries within crates have licences of their own.
"""

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

LEGAL_FILE = re.compile(r"licen[cs]e|notice|copyright", re.IGNORECASE)
HEAD = """\
This build of ljcoord contains Rust's standard library (MIT OR Apache-2.0, The Rust Project Developers)
and the crates below. Each text that they ship follows once, under the names of the files that have it.
"""


def cargo(*words: str) -> str:
    return subprocess.check_output(["cargo", *words, "--locked"], cwd=Path(__file__).parent, text=True)


def main() -> None:
    tree = cargo("tree", "--edges", "normal,no-proc-macro", "--prefix", "none", *sys.argv[1:])
    linked = {" ".join(line.split()[:2]) for line in tree.splitlines()}
    files_by_text = defaultdict(list)
    print(HEAD)
    for crate in json.loads(cargo("metadata", "--all-features", "--format-version", "1"))["packages"]:
        name = f"{crate['name']} v{crate['version']}"
        is_ours = crate["source"] is None
        if is_ours or name not in linked:
            continue
        facts = [crate["license"], ", ".join(crate["authors"]), crate["repository"]]
        print(f"{name}: {'; '.join(filter(None, facts))}")
        folder = Path(crate["manifest_path"]).parent
        for file in sorted(folder.rglob("*")):
            if file.is_file() and LEGAL_FILE.match(file.name):
                text = file.read_text(encoding="utf-8", errors="replace").strip("\n")
                files_by_text[text].append(f"{name}, {file.relative_to(folder)}")
    for text, files in files_by_text.items():
        print("", "=" * 79, *files, "=" * 79, text, sep="\n")


if __name__ == "__main__":
    main()
