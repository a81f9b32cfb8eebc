"""Run the rows that are named, or all of them."""

import argparse
import pkgutil
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks import peers
from benchmarks.speed import report, rows
from benchmarks.speed.harness import Bench


def main() -> None:
    known = {}
    for module in pkgutil.iter_modules(rows.__path__):
        known |= import_module(f"{rows.__name__}.{module.name}").ROWS
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(known))
    parser.add_argument("--out", type=Path, default=peers.HOME / "results", help="folder for JSON and plot")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="count processor time, for a busy machine")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(known):
        parser.error(f"no row is named {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")

    arguments.out.mkdir(parents=True, exist_ok=True)
    comparisons = []
    with tempfile.TemporaryDirectory(dir=arguments.out) as folder:
        bench = Bench(Path(folder).resolve(), arguments.repeats, arguments.cpu)
        for name in arguments.rows or known:
            for comparison in known[name](bench):
                report.show(comparison)
                comparisons.append(comparison)
                report.write_json(
                    comparisons, "processor" if arguments.cpu else "wall", arguments.out / "speed.json"
                )
    if comparisons:
        report.plot(comparisons, arguments.out / "speed.png")
        print(f"Wrote speed.json and speed.png in {arguments.out}")


if __name__ == "__main__":
    main()
