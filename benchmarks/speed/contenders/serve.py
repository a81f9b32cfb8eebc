"""The contender's side of `Bench.serve`. It needs only the standard library, so peers can run it."""

import sys
import time


def serve(work, save=None):
    """For each line of input, time work(line), pass its result to `save` untimed, and report the times."""
    print("timed 0 0", flush=True)
    for line in sys.stdin:
        wall, processor = time.perf_counter(), time.process_time()
        result = work(line.strip())
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        if save is not None:
            save(result)
        del result
        print(f"\ntimed {wall} {processor}", flush=True)
