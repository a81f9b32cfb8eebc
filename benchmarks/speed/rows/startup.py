"""Start-up, against the time to import scikit-learn's linear models."""

import sys
from collections.abc import Iterator

from benchmarks.speed.harness import Bench, Comparison

FIRST_FIT = """
import numpy as np, bigpen
X = np.random.default_rng(0).normal(size=(100, 200))
bigpen.MultiSparseGroupLasso(0.1, x_groups=np.arange(200) // 5).fit(X, X[:, :3] + X[:, 10:13])
"""


def startup(bench: Bench) -> Iterator[Comparison]:
    python, cache = sys.executable, {"NUMBA_CACHE_DIR": str(bench.folder / "numba")}
    cold = bench.time_command("bigpen", [python, "-c", FIRST_FIT], repeats=1, env=cache)
    yardstick = bench.time_command(
        "import sklearn.linear_model", [python, "-c", "import sklearn.linear_model"]
    )
    usage = bench.time_command("bigpen", [python, "-m", "bigpen", "--help"])
    yield Comparison("bigpen --help", usage, [yardstick], target=1)
    warm = bench.time_command("bigpen", [python, "-c", FIRST_FIT], env=cache)
    warm.warm_up_seconds = cold.median - warm.median
    yield Comparison("A first fit in a new process, with a warm cache", warm, [yardstick], target=0.5)


ROWS = {"startup": startup}
