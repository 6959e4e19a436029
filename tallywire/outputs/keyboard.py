"""Single key presses from a terminal, by name."""

import asyncio
import contextlib
import os
import re
import termios
import tty
from collections.abc import Callable, Iterator

_SEQUENCE = re.compile(r"\x1b[\[O][0-9;]*[~A-Za-z]|.", re.DOTALL)

# Terminals start a cursor key with "\x1b[" or "\x1bO", according to their mode.
_CURSOR_KEYS = {"A": "up", "B": "down", "C": "right", "D": "left", "H": "home", "F": "end", "Z": "backtab"}
_NAMES = {
    **{f"\x1b{mode}{letter}": name for mode in "[O" for letter, name in _CURSOR_KEYS.items()},
    "\x1b[1~": "home",
    "\x1b[4~": "end",
    "\x1b[5~": "pageup",
    "\x1b[6~": "pagedown",
    "\x1b": "escape",
    "\t": "tab",
    " ": "space",
}


@contextlib.contextmanager
def listening(descriptor: int, on_key: Callable[[str], None]) -> Iterator[None]:
    """Call `on_key` from the running loop, with "q" if the terminal has gone. Its settings are restored at the end."""

    def read() -> None:
        try:
            typed = os.read(descriptor, 1024).decode(errors="replace")
        except OSError:
            typed = ""
        for sequence in _SEQUENCE.findall(typed or "q"):
            on_key(_NAMES.get(sequence, sequence))

    loop = asyncio.get_running_loop()
    settings = termios.tcgetattr(descriptor)
    tty.setcbreak(descriptor)
    loop.add_reader(descriptor, read)
    os.set_blocking(descriptor, True)  # uvloop has unset it, and standard output shares the flag
    try:
        yield
    finally:
        loop.remove_reader(descriptor)
        with contextlib.suppress(termios.error):
            termios.tcsetattr(descriptor, termios.TCSANOW, settings)
