"""The exceptions, one for each kind of error, and the warning."""

import re
import sys
import threading
import warnings


class Error(Exception):
    """The base of all exceptions of ljcoord. The message names the cause and a remedy."""


class UsageError(Error, ValueError, TypeError):
    """The call is wrong, whatever the data and the machine are."""


class InputError(Error):
    """A file could not be read or written, or what a table holds cannot be used."""


class ResourcesError(Error, MemoryError):
    """The join needs memory or another resource that the machine does not give."""


class WorkerError(Error):
    """A worker died, ran into `timeout` or gave a wrong answer. The next call starts new workers."""


class InterruptedError(Error):
    """Another thread closed the engine during the call. Ctrl-C raises KeyboardInterrupt instead."""


class JoinWarning(UserWarning):
    """Something was skipped or assumed, or the figures may not mean what they seem to."""


KINDS = {
    "Usage": UsageError,
    "Input": InputError,
    "Resources": ResourcesError,
    "Worker": WorkerError,
    "Interrupted": InterruptedError,
}
VALUE = r"(?:auto|text|number|time|none|ring|pull|r|day-first|month-first|NAME)(?:,[a-z]+)*"
FLAG = re.compile(rf"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?:[ =]({VALUE}))?\b")
"""A flag, and its value if that is one which the remedies name."""


def with_keywords(message: str) -> str:
    """The engine's message, with each flag spelled as its keyword."""

    def keyword(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        return f'`{name}="{flag[2]}"`' if flag[2] else f"`{name}`"

    return FLAG.sub(keyword, message)


exiting = threading.Event()
"""Set once the interpreter has begun to exit."""


def end_daemon_at_exit() -> None:
    """Ends a daemon thread in silence, as its traceback could outlast the stream that it goes to."""
    if exiting.is_set() and threading.current_thread() is not threading.main_thread():
        raise SystemExit


def of_kind(kind: str, message: str) -> Error:
    end_daemon_at_exit()
    return KINDS.get(kind, Error)(with_keywords(message))


def warn(message: str) -> None:
    """Warns at the line that has called this package."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(with_keywords(message), JoinWarning, stacklevel=level)
