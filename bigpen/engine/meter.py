"""Time and peak memory by stage."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

_SAMPLE_SECONDS = 0.25


def resident_bytes(process: psutil.Process) -> int:
    """Resident memory of a process and all that it started. Shared pages count once for each."""
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += member.memory_info().rss
    return total


@contextmanager
def measure(stages: dict[str, dict[str, float]], name: str) -> Iterator[None]:
    """Add a stage's seconds to `stages`, and the sampled peak memory of this machine's part of the run."""
    process, over = psutil.Process(), threading.Event()
    peak = resident_bytes(process)

    def sample() -> None:
        nonlocal peak
        while not over.wait(_SAMPLE_SECONDS):
            peak = max(peak, resident_bytes(process))

    sampler = threading.Thread(target=sample, daemon=True)
    sampler.start()
    start = time.perf_counter()
    try:
        yield
    finally:
        over.set()
        sampler.join()
    stages[name] = {"seconds": round(time.perf_counter() - start, 3), "peak_memory_bytes": peak}
