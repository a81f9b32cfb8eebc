"""Large simulated studies, kept between benchmarks, and whole commands measured on them."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.common import print_table
from bigpen.engine.meter import PeakMemory

HOME = peers.HOME / "studies"
MODEL = ("--adjust", "age,sex", "--interact", "diagnosis", "--reference", "CN")


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_bytes: int  # of all its processes together, sampled from outside ten times a second
    record: dict

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.peak_bytes / 1e9:.2f} GB"

    def stage_seconds(self, name):
        return self.record["stages"][name]["seconds"]

    def print_stages(self):
        rows = [
            (name, f"{stage['seconds']:.1f}", f"{stage['peak_memory_bytes'] / 1e9:.2f}")
            for name, stage in self.record["stages"].items()
        ]
        print_table(
            ("Stage", "Seconds", "Peak GB"),
            [*rows, ("whole command", f"{self.seconds:.1f}", f"{self.peak_bytes / 1e9:.2f}")],
        )


def run_command(out, *arguments):
    """Run a bigpen command that writes the folder `out`."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "bigpen", *map(str, arguments), "--quiet"]) as process:
        peak = PeakMemory(process.pid)
        while process.poll() is None:
            peak.sample()
            time.sleep(0.1)
    if process.returncode:
        sys.exit(process.returncode)
    return Measured(time.perf_counter() - start, peak.bytes, json.loads((out / "run.json").read_text()))


def ingest(files, study, *options):
    names = {
        "genotypes": "genotypes.bed",
        "images": "images.tsv",
        "atlas": "atlas.nii.gz",
        "genes": "genes.tsv",
    }
    flags = [
        part
        for flag, name in {**names, "covariates": "covariates.tsv"}.items()
        for part in (f"--{flag}", files / name)
    ]
    return run_command(study, "ingest", study, *flags, *options)


def adni_study():
    """The `adni` size study, simulated and ingested on first use."""
    files, study = HOME / "adni", HOME / "adni.zarr"
    if not (study / "run.json").exists():
        print(f"simulate: {run_command(files, 'simulate', files, '--size', 'adni')}", flush=True)
        print(f"ingest: {ingest(files, study, '--workers', 2)}", flush=True)
    return study


def product_rate():
    """Single-precision operations a second on one core: the best of several large products."""
    left, right = (np.random.default_rng(0).standard_normal((size, 373), np.float32) for size in (4096, 4096))
    out, seconds = np.empty((4096, 4096), np.float32), []
    with threadpool_limits(1):
        for _ in range(8):
            start = time.perf_counter()
            np.matmul(left, right.T, out=out)
            seconds.append(time.perf_counter() - start)
    return 2 * 373 * out.size / min(seconds)
