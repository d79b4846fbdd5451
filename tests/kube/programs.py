"""Running programs, and waiting for what they bring about."""

import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

LOGS = Path("/log")


def run(*words: str, text: str | None = None) -> str:
    done = subprocess.run(words, input=text, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise OSError(f"{' '.join(words)}: {done.stderr}")
    return done.stdout


def wait_for(
    what: str, look: Callable[[], T | None], seconds: float = 180, pause: float = 0.25
) -> T:
    """The first true value of `look`. A server that is not there yet counts as false."""
    deadline = time.monotonic() + seconds
    failure = ""
    while time.monotonic() < deadline:
        try:
            if found := look():
                return found
        except OSError as error:
            failure = f" ({error})"
        time.sleep(pause)
    raise AssertionError(f"gave up waiting for {what}{failure}")


class Daemon:
    """A program that logs to a file of its name."""

    def __init__(self, name: str, command: str) -> None:
        self.path = LOGS / name
        self.words = command.split()
        self.process: subprocess.Popen[bytes] | None = None
        self.log_start = 0

    def start(self, *more: str) -> None:
        assert self.process is None
        with self.path.open("ab") as log:
            self.log_start = log.tell()
            self.process = subprocess.Popen(
                [*self.words, *more], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def send(self, number: signal.Signals) -> None:
        assert self.process is not None
        self.process.send_signal(number)

    def stop(self, number: signal.Signals = signal.SIGKILL) -> None:
        if self.process is not None:
            self.send(number)
            self.process.wait(60)
            self.process = None

    def log(self) -> str:
        """What it has written since it last started."""
        return self.path.read_bytes()[self.log_start :].decode(errors="replace")

    def wait_for_log(self, words: str) -> None:
        wait_for(f"{self.path} to say {words!r}", lambda: words in self.log())
