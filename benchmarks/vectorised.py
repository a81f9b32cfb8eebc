"""Check that the hot loops compile to vector instructions: python -m benchmarks.vectorised

Exits with an error if one does not. Kernels are compiled afresh, as cached ones keep no assembly.
"""

import re
import sys

import numba
import numpy as np

from benchmarks.common import print_table
from bigpen.kernels import descent, pairs, products, resampled, screening
from bigpen.solver.penalties import Groups, Penalty

# Packed multiplications on x86 and on ARM.
PACKED = re.compile(r"\bv?(fn?m(add|sub)\d*|mul)p[sd]\b|\bf(ml[as]|mul)\b.*\.(2d|4s)")


def packed_instructions(kernel, arguments) -> int:
    """How many the kernel's own body holds, with what was inlined into it."""
    options = {name: kernel.targetoptions[name] for name in ("nogil", "fastmath", "error_model")}
    fresh = numba.njit(**options)(kernel.py_func)
    fresh(*arguments)
    assembly = fresh.inspect_asm(fresh.signatures[0])
    body = re.search(rf"^_+ZN6bigpen\w*\d{kernel.__name__}B.*?(?=^\s*\.globl)", assembly, re.M | re.S)
    return len(PACKED.findall(body[0]))


def main() -> None:
    columns, residual = np.random.default_rng(0).normal(size=(4, 64)), np.ones((1, 64))
    single, row, trait = columns.astype(np.float32), np.arange(4), np.zeros(4, np.int64)
    blocks = Penalty.build((1, 4), l1=1.0, groups=Groups.from_codes(row // 2)).blocks
    grams = descent.block_grams(columns, row, blocks)
    buffers = np.zeros(4, bool), np.empty((4, 64)), np.empty((4, 1))
    work, bits = np.zeros((3, 64), np.float32), np.zeros((1, 64), np.int32)
    grams_inverse, used = np.zeros((4, 1, 1), np.float32), np.zeros(4, np.uint64)
    tallies = bits, bits[0], bits.astype(np.int64), bits, bits, np.zeros(256, np.int64)
    cases = [
        ("float64", descent.dot, (columns, 0, residual, 0)),
        ("float64", descent.subtract_row, (residual, 0, 1.0, columns, 0)),
        (
            "float64",
            descent.run_epochs,
            (columns, residual, np.zeros(4), row, trait, blocks, grams, 1.0, 0.1, 1),
        ),
        ("float64", products.largest_square, (columns, residual[0])),
        ("float64", products.project, (columns, row, residual[0], residual / 8, *buffers)),
        ("float64", products.correlate, (columns, row, trait, residual)),
        ("float32", products.correlate, (single, row, trait, single[:1])),
        ("float64", products.combine, (columns, row, trait, np.ones(4), 1)),
        ("float32", products.combine, (single, row, trait, np.ones(4, np.float32), 1)),
        ("float32", screening._squared_components, (single[:2, :4].copy(), single, work[0].copy(), work)),
        ("float32", resampled._correlate, (single, work, np.zeros((4, 3), np.float32))),
        ("float32", resampled._combine, (single, np.ones((4, 3), np.float32), work, used)),
        ("float32", pairs.reduce_pairs, (single[None], work[0], grams_inverse, *tallies)),
    ]
    rows = [
        (kernel.__name__, kind, packed_instructions(kernel, arguments)) for kind, kernel, arguments in cases
    ]
    print_table(("Kernel", "Precision", "Packed multiplications"), rows)
    if scalar := [name for name, _, count in rows if not count]:
        sys.exit(f"Not vectorised: {', '.join(scalar)}")


if __name__ == "__main__":
    main()
