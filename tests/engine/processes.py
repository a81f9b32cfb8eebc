"""Run bigpen as a process of its own, and watch everything that it starts."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil

PATIENCE = 300
TABLES = ("findings.tsv", "associations.tsv", "excluded.tsv")


def tables(folder):
    return [(folder / name).read_bytes() for name in TABLES]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Watched:
    def __init__(self, *arguments, program=("-m", "bigpen"), **options):
        self._errors = tempfile.TemporaryFile("w+")  # noqa: SIM115
        command = [sys.executable, *map(str, (*program, *arguments))]
        self.process = subprocess.Popen(command, stderr=self._errors, start_new_session=True, **options)
        self.family = {psutil.Process(self.process.pid)}
        self._root = next(iter(self.family))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in filter(is_alive, self.family):
            member.kill()
        self.process.wait()
        self._errors.close()

    @property
    def errors(self):
        return os.pread(self._errors.fileno(), 10**6, 0).decode()

    def wait_until(self, condition):
        """Returns while the run is still going."""
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.errors
            time.sleep(0.005)
        self.family.update(self._root.children(recursive=True))

    def workers(self):
        return [
            member
            for member in self.family
            if is_alive(member) and "spawn_main" in " ".join(member.cmdline())
        ]

    def finish(self):
        """The exit status, once no process of the run is left."""
        deadline = time.monotonic() + PATIENCE
        while self.process.poll() is None or any(map(is_alive, self.family)):
            with suppress(psutil.NoSuchProcess):
                self.family.update(self._root.children(recursive=True))
            assert time.monotonic() < deadline, (
                f"still running: {list(filter(is_alive, self.family))}\n{self.errors}"
            )
            time.sleep(0.1)
        return self.process.returncode
