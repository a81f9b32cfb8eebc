"""Comparisons as printed tables, JSON and a plot."""

import json
import platform
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import psutil
from matplotlib.figure import Figure

from benchmarks.common import print_table
from benchmarks.speed.harness import Comparison, Timing


def _time(timing: Timing) -> str:
    if timing.seconds:
        return f"{timing.median:.3g} ({min(timing.seconds):.3g}–{max(timing.seconds):.3g})"
    return "" if timing.slower_than is None else f"slower than {timing.slower_than:.3g}"


def _verdict(comparison: Comparison) -> str:
    if comparison.speedup is None:
        return "no ratio"
    bound = "" if comparison.fastest.seconds else "over "
    outcome = "met" if comparison.speedup >= comparison.target else "MISSED"
    return (
        f"{bound}{comparison.speedup:.2f} × the speed of {comparison.fastest.name}; "
        f"target {comparison.target:g} × {outcome}"
    )


def show(comparison: Comparison) -> None:
    print(f"{comparison.title}: {_verdict(comparison)}\n")
    rows = [
        (
            timing.name,
            _time(timing),
            f"{timing.peak_bytes / 2**20:.0f}" if timing.peak_bytes else "",
            "" if timing.warm_up_seconds is None else f"{timing.warm_up_seconds:.2f}",
            timing.note,
        )
        for timing in (comparison.ours, *comparison.peers)
    ]
    print_table(("Contender", "Median s (range)", "Peak MiB", "Warm-up or compile s", "Note"), rows)


def write_json(comparisons: Sequence[Comparison], clock: str, path: Path) -> None:
    machine = {
        "platform": platform.platform(),
        "cores": psutil.cpu_count(),
        "memory_bytes": psutil.virtual_memory().total,
    }
    rows = [
        {
            "title": each.title,
            "target": each.target,
            "speedup": each.speedup,
            "contenders": [
                {**asdict(timing), "median": timing.median} for timing in (each.ours, *each.peers)
            ],
        }
        for each in comparisons
    ]
    path.write_text(json.dumps({"machine": machine, "clock": clock, "rows": rows}, indent=1))


def plot(comparisons: Sequence[Comparison], path: Path) -> None:
    figure = Figure(figsize=(10, 0.4 + 1.7 * len(comparisons)), layout="constrained")
    for (time, memory), each in zip(
        figure.subplots(len(comparisons), 2, squeeze=False, width_ratios=(2, 1)), comparisons, strict=True
    ):
        timings = [timing for timing in (each.ours, *each.peers) if timing.median is not None]
        for place, timing in enumerate(timings):
            style = {"color": "tab:blue" if timing is each.ours else "silver"}
            time.barh(-place, timing.median, hatch=None if timing.seconds else "//", **style)
            memory.barh(-place, timing.peak_bytes / 2**20, **style)
            if timing.seconds:
                time.hlines(-place, min(timing.seconds), max(timing.seconds), color="black")
        names = [timing.name + ("" if timing.seconds else " (cut off)") for timing in timings]
        time.set_yticks(range(0, -len(timings), -1), names)
        time.set_title(f"{each.title}\n{_verdict(each)}", loc="left", fontsize=9)
        time.set_xlabel("seconds")
        memory.set(yticks=[], xlabel="peak MiB")
    figure.savefig(path, dpi=120)
