"""The `ljcoord` command, which replaces the interpreter by the package's own program."""

import os
import signal
import sys
from typing import NoReturn

from ._engine import PROGRAM


def main() -> NoReturn:
    # Python ignores these signals, and the program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execv(PROGRAM, ["ljcoord", *sys.argv[1:]])


if __name__ == "__main__":
    main()
