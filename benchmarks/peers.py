"""The tools that bigpen is compared with, installed on first use under benchmarks/.peers/.

Each function returns a program to run, or raises PeerUnavailable with the reason.
`python -m benchmarks.peers` installs them all.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

HOME = Path(__file__).resolve().parent / ".peers"


class PeerUnavailable(RuntimeError):
    """A peer cannot be had on this machine. Benchmarks print the message and go on without it."""


def _run(peer: str, *command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise PeerUnavailable(f"{peer} could not be installed: {(done.stderr or done.stdout).strip()[-500:]}")


def environment(name: str, *requirements: str) -> Path:
    """The interpreter of a virtual environment that holds `requirements`."""
    folder, wanted = HOME / name, "\n".join(requirements)
    python, record = folder / "bin" / "python", folder / "installed.txt"
    HOME.mkdir(exist_ok=True)
    with FileLock(HOME / f"{name}.lock"):
        if python.exists() and record.exists() and record.read_text() == wanted:
            return python
        print(f"Installing {', '.join(requirements)} in {folder}", file=sys.stderr, flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        if uv := shutil.which("uv"):
            _run(name, uv, "venv", "--python", sys.executable, folder)
            _run(name, uv, "pip", "install", "--python", python, *requirements)
        else:
            _run(name, sys.executable, "-m", "venv", folder)
            _run(name, python, "-m", "pip", "install", *requirements)
        record.write_text(wanted)
    return python


def adelie_python() -> Path:
    """adelie needs NumPy 1, so it has an environment to itself."""
    return environment("adelie", "adelie==1.1.52")


def skglm_python() -> Path:
    """An interpreter with skglm, celer and a scikit-learn that both support."""
    return environment("skglm", "skglm==0.5", "celer==0.7.4", "scikit-learn==1.6.1")


def _install_debian(package: str) -> None:
    if not shutil.which("apt-get") or os.geteuid() != 0:
        raise PeerUnavailable(f"{package} is absent, and installing it needs apt-get and root.")
    print(f"Installing {package} with apt-get", file=sys.stderr, flush=True)
    _run(package, "apt-get", "update")
    _run(package, "apt-get", "install", "--yes", "--no-install-recommends", package)


def plink2() -> Path:
    if not shutil.which("plink2"):
        _install_debian("plink2")
    return Path(shutil.which("plink2") or "plink2")


def glmnet_rscript() -> Path:
    """An Rscript that can load glmnet."""
    probe = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'glmnet')))"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True, check=False).returncode:
        _install_debian("r-cran-glmnet")
    return Path(shutil.which("Rscript") or "Rscript")


if __name__ == "__main__":
    for find in (adelie_python, skglm_python, plink2, glmnet_rscript):
        try:
            print(find())
        except PeerUnavailable as reason:
            print(f"Skipped: {reason}")
