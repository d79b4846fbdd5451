"""Running programs, waiting, and cleaning up after a test."""

import os
import shlex
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

# In seconds. Only a test that fails waits this long, so it allows for a slow, busy emulator.
TIMEOUT = 240

cleanup = ExitStack()


def defer(action: Callable[[], object]) -> None:
    """Runs `action` when the test ends, before whatever was deferred earlier."""
    cleanup.callback(action)


@contextmanager
def scope() -> Iterator[None]:
    """Runs what is deferred inside the block at its end, and leaves the rest for later."""
    outer = cleanup.pop_all()
    try:
        with cleanup:
            yield
    finally:
        cleanup.push(outer)


def wait_for(what: str, probe: Callable[[], T | None]) -> T:
    """Polls `probe` until it returns something true, and returns that."""
    deadline = time.monotonic() + TIMEOUT
    while not (found := probe()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.2)
    return found


def run(script: str, status: int | None = 0) -> str:
    """Runs shell commands until one fails, and returns both outputs. None allows any status."""
    done = subprocess.run(
        # Unlike Python's own timeout, this one also ends the shell's children.
        ["timeout", "--verbose", str(TIMEOUT), "sh", "-ec", script],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    assert status in (None, done.returncode), (
        f"`{script}` exited with {done.returncode}, not {status}:\n{done.stdout}"
    )
    return done.stdout


def logged_in(user: str, command: str) -> str:
    """Wraps `command` to run in a login session of `user`: alice, of the group users, or bob."""
    return f"su --login {user} --command {shlex.quote(command)}"


def write(path: str, text: str) -> None:
    """Gives a file this text until the test ends."""
    file = Path(path)
    if file.exists():
        before = file.read_text()
        defer(lambda: file.write_text(before))
    else:
        file.parent.mkdir(parents=True, exist_ok=True)
        defer(file.unlink)
    file.write_text(text)


class Process:
    """A program in the background. It is stopped when the test ends."""

    def __init__(self, command: str) -> None:
        self.command = command
        descriptor, name = tempfile.mkstemp()
        self._log = Path(name)
        self._child = subprocess.Popen(
            shlex.split(command),
            stdin=subprocess.DEVNULL,
            stdout=descriptor,
            stderr=descriptor,
            start_new_session=True,
        )
        os.close(descriptor)
        defer(self.stop)

    def output(self) -> str:
        return self._log.read_text()

    def is_running(self) -> bool:
        return self._child.poll() is None

    def wait_to_say(self, text: str) -> None:
        with suppress(AssertionError):
            wait_for(text, lambda: text in self.output() or not self.is_running())
        assert text in self.output(), f"`{self.command}` did not say {text!r}:\n{self.output()}"

    def wait(self) -> int:
        return self._child.wait(TIMEOUT)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        if self.is_running():
            os.killpg(self._child.pid, how)
        return self.wait()
