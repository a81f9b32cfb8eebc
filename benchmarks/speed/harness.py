"""Run contenders in processes of their own, and keep their times and peak memory."""

import os
import resource
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import ROOT
from bigpen.engine.meter import PeakMemory

Command = Sequence[object]
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_POLL_SECONDS = 0.05


@dataclass
class Timing:
    """One contender's result. Without `seconds`, it was skipped or cut off, and `note` says why."""

    name: str
    seconds: list[float] = field(default_factory=list)
    peak_bytes: int = 0
    warm_up_seconds: float | None = None  # imports on first use, and compiling
    slower_than: float | None = None
    note: str = ""

    @property
    def median(self) -> float | None:
        return float(np.median(self.seconds)) if self.seconds else self.slower_than


@dataclass
class Comparison:
    """bigpen should be `target` times as fast as the fastest of `peers`; 0.5 allows it twice their time."""

    title: str
    ours: Timing
    peers: list[Timing]
    target: float

    @property
    def fastest(self) -> Timing | None:
        timed = [peer for peer in self.peers if peer.median is not None]
        return min(timed, key=lambda peer: peer.median, default=None)

    @property
    def speedup(self) -> float | None:
        return self.fastest.median / self.ours.median if self.fastest and self.ours.seconds else None


class TooSlow(Exception):
    """A contender passed its time limit."""


class Running:
    """A contender's process. Memory is that of all its descendants together, sampled 20 times a second."""

    def __init__(self, process: subprocess.Popen, processor_time: bool) -> None:
        self.process, self.processor_time = process, processor_time
        self._watched, self._peak = psutil.Process(process.pid), PeakMemory(process.pid)

    @property
    def peak_bytes(self) -> int:
        return self._peak.bytes

    def _clock(self) -> float:
        return sum(self._watched.cpu_times()[:2]) if self.processor_time else time.perf_counter()

    def lines(self, limit: float = np.inf) -> Iterator[bytes]:
        """The lines that it prints, until it ends or `limit` seconds pass."""
        deadline, pending = self._clock() + limit, b""
        while True:
            self._peak.sample()
            if select.select([self.process.stdout], [], [], _POLL_SECONDS)[0]:
                if not (received := os.read(self.process.stdout.fileno(), 2**16)):
                    return
                *whole, pending = (pending + received).split(b"\n")
                yield from whole
            elif self._clock() > deadline:
                raise TooSlow

    def reply(self, limit: float = np.inf) -> float:
        for line in self.lines(limit):
            if line.startswith(b"timed "):
                return float(line.split()[2 if self.processor_time else 1])
        raise subprocess.CalledProcessError(self.process.wait(), self.process.args)

    def ask(self, request: object = "", limit: float = np.inf) -> float:
        """Send one request to a program built on `contenders.serve`; returns the seconds that it reports."""
        self.process.stdin.write(f"{request}\n".encode())
        return self.reply(limit)


@dataclass(frozen=True)
class Bench:
    """What a row is given: a scratch folder that all rows of the run share, and ways to time a program."""

    folder: Path
    repeats: int
    processor_time: bool

    @contextmanager
    def _start(self, command: Command, threads: int, env: dict[str, str] | None) -> Iterator[Running]:
        variables = {**os.environ, **dict.fromkeys(_THREAD_VARIABLES, str(threads)), **(env or {})}
        with (
            tempfile.TemporaryFile("w+") as errors,
            subprocess.Popen(
                [str(part) for part in command],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                cwd=ROOT,
                env=variables,
                process_group=0,
            ) as process,
        ):
            try:
                yield Running(process, self.processor_time)
            except subprocess.CalledProcessError as failure:
                errors.seek(0)
                raise RuntimeError(f"{failure}\n{errors.read()[-2000:]}") from None
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)

    @contextmanager
    def serve(self, command: Command, threads: int = 1) -> Iterator[Running]:
        """Start a program built on `contenders.serve`, and wait until it has loaded its data."""
        with self._start(command, threads, None) as running:
            running.reply()
            yield running

    def time_calls(self, name: str, command: Command, threads: int = 1) -> Timing:
        """Time the work of a program built on `contenders.serve`, after one call to warm up."""
        with self.serve(command, threads) as running:
            first, *seconds = (running.ask() for _ in range(self.repeats + 1))
            return Timing(name, seconds, running.peak_bytes, max(0.0, first - float(np.median(seconds))))

    def time_command(
        self,
        name: str,
        command: Command,
        *,
        repeats: int | None = None,
        threads: int = 1,
        env: dict[str, str] | None = None,
        before: Callable[[], object] = lambda: None,
    ) -> Timing:
        """Time a whole process from start to end, calling `before` untimed ahead of each run."""
        timing = Timing(name)
        for _ in range(repeats or self.repeats):
            before()
            start = self._clock()
            with self._start(command, threads, env) as running:
                for _line in running.lines():
                    pass
                if running.process.wait():
                    raise subprocess.CalledProcessError(running.process.returncode, running.process.args)
            timing.seconds.append(self._clock() - start)
            timing.peak_bytes = max(timing.peak_bytes, running.peak_bytes)
        return timing

    def _clock(self) -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime if self.processor_time else time.perf_counter()
