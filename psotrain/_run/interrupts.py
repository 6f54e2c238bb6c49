"""Requests to stop from outside: Ctrl-C, SIGTERM and the key q."""

import os
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def interrupts(keys: bool) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether the user has asked to stop.

    A first signal lets the iteration end. A second raises KeyboardInterrupt at once.
    """
    asked: list[int] = []

    def note(number: int, frame: object) -> None:
        if asked:
            raise KeyboardInterrupt
        asked.append(number)

    with ExitStack() as stack:
        pressed: Callable[[], bool] | None = None
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # A handler of the user's own, or an ignored signal, stays as it is.
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    stack.callback(signal.signal, number, signal.signal(number, note))
            if keys and has_keyboard():
                pressed = stack.enter_context(_keyboard())
        yield lambda: bool(asked) or (pressed is not None and pressed())


def has_keyboard() -> bool:
    """Whether this process is in the foreground of a terminal."""
    try:
        terminal = sys.stdin.fileno()
        return os.isatty(terminal) and (
            sys.platform == "win32" or os.tcgetpgrp(terminal) == os.getpgrp()
        )
    except (AttributeError, OSError, ValueError):
        return False


@contextmanager
def _keyboard() -> Iterator[Callable[[], bool]]:
    if sys.platform == "win32":
        import msvcrt

        yield lambda: msvcrt.kbhit() and msvcrt.getwch() in "qQ"
        return
    import termios
    import tty

    terminal = sys.stdin.fileno()
    before = termios.tcgetattr(terminal)

    def pressed() -> bool:
        waiting = select.select([terminal], [], [], 0)[0]
        return bool(waiting) and has_keyboard() and b"q" in os.read(terminal, 64).lower()

    tty.setcbreak(terminal, termios.TCSANOW)
    try:
        yield pressed
    finally:
        if has_keyboard():
            termios.tcsetattr(terminal, termios.TCSANOW, before)
