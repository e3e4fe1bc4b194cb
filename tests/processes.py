"""Child processes that listen on loopback only, and end with their test."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
LOOPBACK = "127.0.0.1"
TIMEOUT = 180


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [s.getsockname()[1] for s in sockets]


def wait_until(condition, *children):
    """Wait for ``condition``, which cannot come true once any of ``children`` has ended."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        for child in children:
            assert child.poll() is None, child.output
        assert time.monotonic() < deadline, "\n".join(child.output for child in children)
        time.sleep(0.02)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


class Child(subprocess.Popen):
    """A process group of its own, which is killed on leaving the ``with`` block."""

    def __init__(self, command, env=None, cwd=ROOT):
        self._log = tempfile.NamedTemporaryFile("a")  # noqa: SIM115
        env = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
        env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
        if command[0] == "dlsddr":
            command = [sys.executable, "-m", *command]
        super().__init__(
            [str(word) for word in command],
            env=env,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,
            # A shell's background job ignores SIGINT, and its children would inherit that.
            preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
        )

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def signal_all(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.pid, number)

    def succeeds(self):
        assert self.wait(TIMEOUT) == 0, self.output

    def hosts(self):
        """Every address that the group listens on or is connected to."""
        found = set()
        parent = psutil.Process(self.pid)
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                for link in process.net_connections("inet"):
                    found |= {end.ip for end in (link.laddr, link.raddr) if end}
        return {host.removeprefix("::ffff:") for host in found}

    def __exit__(self, *_):
        self.signal_all(signal.SIGKILL)
        self.wait(TIMEOUT)
        self._log.close()
