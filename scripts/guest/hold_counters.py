"""Keeps the two software counters of `--counters` open for as long as the guest runs.

The kernel rewrites its scheduler's code whenever the first counter opens or the last one closes. If another
CPU is running that code then, QEMU 7.2 may execute a stale breakpoint, and the guest panics.
"""

import ctypes
import signal
import struct

PERF_EVENT_OPEN = 298
SOFTWARE = 1
TASK_CLOCK = 1
PAGE_FAULTS = 2
ATTRIBUTE_BYTES = 64

for event in (TASK_CLOCK, PAGE_FAULTS):
    attributes = struct.pack("IIQ", SOFTWARE, ATTRIBUTE_BYTES, event).ljust(ATTRIBUTE_BYTES, b"\0")
    if ctypes.CDLL(None).syscall(PERF_EVENT_OPEN, attributes, 0, -1, -1, 0) < 0:
        raise SystemExit("the guest's kernel has no perf events")
signal.pause()
