"""Makes Ctrl-C end the command within seconds, even in a long compiled call, or where a library swallows it."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STATUS = 130
SECONDS = 4  # that the command has to save its work and end by itself


def _enforce(signals: socket.socket, pressed: threading.Event, ended: threading.Event) -> None:
    """End the process if it has not ended by itself `SECONDS` after Ctrl-C.

    Python runs no signal handler during a compiled call. But it writes the signal to a socket at once, and this thread
    reads that socket.
    """
    with signals:
        while number := signals.recv(1):
            if number[0] == signal.SIGINT:
                pressed.set()
                if not ended.wait(SECONDS):
                    os.write(2, b"\x1b[?25h\n" * os.isatty(2) + b"interrupted\n")  # a progress bar hides the cursor
                    os._exit(STATUS)


@contextmanager
def watch() -> Iterator[threading.Event]:
    """An event that tells whether Ctrl-C was pressed. If the caller has its own handler, that one stays."""
    pressed = threading.Event()
    ended = threading.Event()
    hook = sys.unraisablehook
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def interrupt(*_: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    threading.Thread(target=_enforce, args=(ours, pressed, ended), daemon=True).start()
    before = signal.set_wakeup_fd(theirs.fileno())
    sys.unraisablehook = lambda lost: None if pressed.is_set() else hook(lost)
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield pressed
    finally:
        ended.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(before)
        sys.unraisablehook = hook
        theirs.close()
