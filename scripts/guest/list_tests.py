"""Turns the messages of `cargo test --no-run` into the commands that run those tests in a guest.

The arguments choose among the tests by their names. Only the tests that can notice the machine's nodes are
run: those of the binary and the library, and those of the system calls.
"""

import json
import shlex
import sys
from pathlib import Path

programs = [
    (message["executable"], Path(message["manifest_path"]).parent)
    for message in map(json.loads, sys.stdin)
    if message.get("executable") and message["profile"]["test"]
]
print("status=0")
for program, folder in sorted(programs):
    if folder.name in ("coordinator", "engine", "shm"):
        # The tests of system calls that a container may deny are ignored by default. A guest denies none.
        ignored = ["--include-ignored"] if folder.name == "shm" else []
        command = shlex.join([program, "--color", "never", *ignored, *sys.argv[1:]])
        print(f"cd {shlex.quote(str(folder))} && {command} || status=1")
print("exit $status")
