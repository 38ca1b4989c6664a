"""The exceptions, one for each kind of error, and the warning."""

import re
import sys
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
FLAG = re.compile(r"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)\b")


def with_keywords(message: str) -> str:
    """The engine's message, with each flag spelled as its keyword."""
    return FLAG.sub(lambda flag: f"`{flag[1].replace('-', '_')}`", message)


def of_kind(kind: str, message: str) -> Error:
    return KINDS.get(kind, Error)(with_keywords(message))


def warn(message: str) -> None:
    """Warns at the line that has called this package."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(with_keywords(message), JoinWarning, stacklevel=level)
