"""Share a memory budget among workers, and refuse what cannot fit."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed.system import MEMORY_LIMIT

from bigpen.arrays import ceil_div
from bigpen.engine.limits import address_space_bytes, cgroup_bytes
from bigpen.errors import InputError, require
from bigpen.paths import local_path

MB = 10**6
# What a process holds before any data: the interpreter, NumPy, Dask, Zarr and numba's compiler.
CLIENT_BYTES = 420 * MB
WORKER_BYTES = 330 * MB
SMALLEST_TASK_BYTES = 60 * MB
# Larger tiles are no faster, so a task takes more only if its smallest tile needs it.
AMPLE_TASK_BYTES = 800 * MB
# What a worker maps before any data, most of it untouched: libraries, threads' stacks and malloc's arenas.
_WORKER_ADDRESS_BYTES = 1600 * MB
_DEFAULT_SHARE = 0.75


@dataclass(frozen=True)
class Needs:
    """The least memory, in bytes, that a job needs beyond the processes themselves."""

    task: int = 0
    client: int = 0


def describe(n_bytes: float) -> str:
    """A size, rounded up, as --memory accepts it."""
    if n_bytes >= 1000 * MB:
        return f"{ceil_div(n_bytes, 100 * MB) / 10:g}GB"
    return f"{ceil_div(n_bytes, MB):.0f}MB"


def parse_memory(memory: str | int | None, flag: str = "--memory") -> int:
    """The budget in bytes; three quarters of the machine's or the job's memory by default."""
    if memory is None:
        return int(_DEFAULT_SHARE * min(MEMORY_LIMIT, cgroup_bytes(), address_space_bytes()))
    # Taken as bytes, a bare 4 would be refused as too small, which hides the slip.
    is_bare = isinstance(memory, str) and memory.isdecimal() and int(memory) < MB
    require(not is_bare, f"{flag} {memory} has no unit. Write it like 4GB or 1500MB.")
    try:
        return parse_bytes(memory)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{flag} {memory} is not a size. Write it like 4GB or 1500MB.") from error


def share_locally(memory: str | int | None, workers: int | None, needs: Needs) -> tuple[int, int]:
    """The number of local workers, and the bytes that each one's task may use."""
    require(workers is None or workers >= 1, f"--workers must be at least 1, not {workers}.")
    budget = parse_memory(memory)
    least = max(needs.task, SMALLEST_TASK_BYTES)
    for_workers = budget - CLIENT_BYTES - needs.client
    count = workers or max(1, min(CPU_COUNT, for_workers // (WORKER_BYTES + least)))
    needed = CLIENT_BYTES + needs.client + count * (WORKER_BYTES + least)
    require(
        needed <= budget,
        f"This job needs {describe(needed)} with {count} worker(s), and the budget is {describe(budget)}. "
        f"Give --memory {describe(needed)} or more{', or fewer --workers' if count > 1 else ''}.",
    )
    share = for_workers // count - WORKER_BYTES
    mappable = address_space_bytes() - _WORKER_ADDRESS_BYTES
    return count, int(max(least, min(AMPLE_TASK_BYTES, share, mappable)))


def spare_bytes(memory: str | int | None, needs: Needs, n_workers: int, task_bytes: int) -> int:
    """What the budget leaves each local worker beyond its task."""
    share = (parse_memory(memory) - CLIENT_BYTES - needs.client) // n_workers - WORKER_BYTES
    return int(min(share, address_space_bytes() - _WORKER_ADDRESS_BYTES) - task_bytes)


def require_disk(folder: Path, n_bytes: float, remedy: str = "Free some space or write elsewhere.") -> None:
    """Refuse a job whose output of about `n_bytes` would not fit under `folder`."""
    resolved = local_path(folder).resolve()
    existing = next(path for path in (resolved, *resolved.parents) if path.exists())
    free = shutil.disk_usage(existing).free
    require(
        n_bytes <= free,
        f"{folder} needs about {describe(n_bytes)} of disk and has {describe(free)}. {remedy}",
    )
