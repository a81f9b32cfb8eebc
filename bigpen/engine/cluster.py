"""Start a loopback cluster, or join the user's, and check that its workers can do the job."""

import importlib.util
import logging
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError

from bigpen.engine import patience
from bigpen.engine.budget import (
    AMPLE_TASK_BYTES,
    SMALLEST_TASK_BYTES,
    WORKER_BYTES,
    Needs,
    describe,
    parse_memory,
    share_locally,
    spare_bytes,
)
from bigpen.engine.tasks import Engine, as_engine
from bigpen.errors import InputError, require
from bigpen.notes import log
from bigpen.options.running import Resources
from bigpen.paths import local_path
from bigpen.version import __version__

LOOPBACK = "127.0.0.1"
# Each BLAS reads its variable as it loads. Apple's Accelerate needs this: threadpoolctl cannot limit it.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Dask pauses a worker that nears its limit.
_USABLE_SHARE = 0.7
_RECHECK_SECONDS = 1.0
_UNSEEN = "cannot see"
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Dask's housekeeping is paced for tasks of milliseconds, and shares the cores with ours.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.scheduler.active-memory-manager.start": False,
}
# Dask's default makes glibc's malloc return every tile to the system, and page faults then dominate.
_THRIFTY_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 32 * 2**20, "MALLOC_MMAP_THRESHOLD_": 8 * 2**20}
# A large cohort's tiles are beyond those limits. One heap keeps them too, at the risk of gaps within it.
_ROOMY_MALLOC = {"MALLOC_TRIM_THRESHOLD_": AMPLE_TASK_BYTES, "MALLOC_MMAP_MAX_": 0, "MALLOC_ARENA_MAX": 1}


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no __main__ guard."""
    main = vars(sys.modules["__main__"])
    saved: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(__file__=None, __spec__=None)
    try:
        yield
    finally:
        del main["__file__"]
        main.update(saved)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes started here inherit a blocked SIGINT, so only this thread hears Ctrl-C."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting the tracker unblocks the signal, so it goes first.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _workers_environment(variables: Mapping[str, Any]) -> Iterator[None]:
    """Start workers with these variables. Dask sets them in this process too, and would leave them set."""
    unset = [name for name in variables if name not in os.environ]
    config = {f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in variables.items()}
    try:
        with dask.config.set(config):
            yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


@contextmanager
def local_client(n_workers: int, *, dashboard: bool = False, is_roomy: bool = False) -> Iterator[Client]:
    """A cluster of single-threaded processes in which every part listens on loopback only.

    With `is_roomy`, workers keep the memory that they free, for their next arrays.
    """
    malloc = _ROOMY_MALLOC if is_roomy else _THRIFTY_MALLOC
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="bigpen-"))
        stack.enter_context(dask.config.set({**_LOCAL_CONFIG, "temporary-directory": scratch}))
        stack.enter_context(_workers_environment({**ONE_THREAD, **malloc}))
        stack.enter_context(_main_script_hidden())
        with _deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                processes=True,
                host=LOOPBACK,
                scheduler_port=0,
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": dashboard},
                # Tiles keep to the budget; Dask's own limit would only pause or kill workers.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


def _connect(scheduler: str | Path) -> Client:
    address = str(scheduler)
    is_address = "://" in address or address.rpartition(":")[2].isdigit()
    is_file = address.startswith("file:") or not is_address
    if is_file:
        address = str(local_path(address))
    require(
        not is_file or Path(address).is_file(),
        f"--scheduler {address} is neither an address like tcp://host:8786 nor an existing scheduler file.",
    )
    try:
        return Client(**{"scheduler_file" if is_file else "address": address}, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot connect to the scheduler {address}: {error}. Check that it is running and, for tls://, "
            "that Dask's configuration names your certificate, key and CA file."
        ) from error


def _faults(client: Client, paths: Sequence[Path]) -> dict[str, str]:
    """What keeps each worker from the job, for those where something does."""

    # Defined here so that it travels by value, to workers that may lack bigpen.
    def fault(version: str, names: list[str]) -> str:
        import importlib
        import pathlib

        try:
            found = importlib.import_module("bigpen").__version__
        except ImportError:
            return "has no bigpen installed"
        if found != version:
            return f"has bigpen {found}, not {version}"
        return next((f"{_UNSEEN} {name}" for name in names if not pathlib.Path(name).exists()), "")

    names = [str(local_path(path).resolve()) for path in paths]
    answers = client.run(fault, __version__, names, on_error="return")
    faults = {}
    for address, answer in answers.items():
        # A worker that dies or is cut off meanwhile does not answer, and will get no task.
        if isinstance(answer, OSError) and not isinstance(answer, PermissionError):
            continue
        if answer:
            faults[address] = answer if isinstance(answer, str) else f"fails with {answer!r}"
    return faults


def _check_workers(client: Client, paths: Sequence[Path]) -> None:
    deadline = time.monotonic() + patience.file_seconds(client.nthreads())
    faults = _faults(client, paths)
    # A folder that was made a moment ago may not show on other machines yet.
    while (
        faults and all(text.startswith(_UNSEEN) for text in faults.values()) and time.monotonic() < deadline
    ):
        time.sleep(_RECHECK_SECONDS)
        faults = _faults(client, paths)
    found = [f"worker {address} {text}" for address, text in sorted(faults.items())]
    require(
        not found,
        f"The cluster cannot run this job: {'; '.join(found)}. Every worker needs the same bigpen, "
        "and the same files at the same paths.",
    )


def _wait_for_a_worker(client: Client) -> None:
    if client.nthreads():
        return
    log.info("Waiting for the first worker to join.")
    limit = patience.first_worker_seconds()
    deadline = time.monotonic() + limit
    while not client.nthreads():
        if time.monotonic() >= deadline:
            raise OSError(f"No worker has joined the cluster in {limit:g} s ({patience.WORKER_WAIT})")
        time.sleep(_RECHECK_SECONDS / 4)


def _join(client: Client, resources: Resources, needs: Needs, paths: Sequence[Path]) -> int:
    """Check an outside cluster, and return the bytes that a task may use on it."""
    _wait_for_a_worker(client)
    _check_workers(client, paths)
    least = max(needs.task, SMALLEST_TASK_BYTES)
    room = max(needs.task, AMPLE_TASK_BYTES)
    for address, worker in client.scheduler_info(n_workers=-1)["workers"].items():
        limit = parse_memory(resources.memory or worker["memory_limit"] or None)
        needed = WORKER_BYTES + least * worker["nthreads"]
        require(
            limit >= needed,
            f"Worker {address} has {describe(limit)} for {worker['nthreads']} thread(s) and needs "
            f"{describe(needed)}. Give it more memory or fewer threads.",
        )
        room = min(room, max(least, (int(_USABLE_SHARE * limit) - WORKER_BYTES) // worker["nthreads"]))
    return room


@contextmanager
def open_engine(resources: Resources, needs: Needs, paths: Sequence[Path] = ()) -> Iterator[Engine]:
    """An engine on the cluster that `resources` names. `paths` are what its workers must see.

    An Engine given as the client is used as it is, so that several jobs can share one.
    """
    if isinstance(resources.client, Engine):
        yield resources.client
        return
    given = [name for name in ("workers", "scheduler", "client") if getattr(resources, name) is not None]
    require(len(given) < 2, f"Give only one of {' and '.join(given)}: each says where the job runs.")
    with ExitStack() as stack:
        if resources.client is None and resources.scheduler is None:
            n_workers, task_bytes = share_locally(resources.memory, resources.workers, needs)
            dashboard = not resources.quiet and importlib.util.find_spec("bokeh") is not None
            is_roomy = spare_bytes(resources.memory, needs, n_workers, task_bytes) >= AMPLE_TASK_BYTES
            client = stack.enter_context(local_client(n_workers, dashboard=dashboard, is_roomy=is_roomy))
        else:
            client = as_engine(resources.client).client or stack.enter_context(
                _connect(str(resources.scheduler))
            )
            try:
                task_bytes = _join(client, resources, needs, paths)
                dashboard = "dashboard" in client.scheduler_info()["services"]
            except CommClosedError as error:
                raise OSError("The cluster was lost while its workers were checked") from error
        if dashboard:
            log.info("Dashboard: %s", client.dashboard_link)
        yield Engine(client, task_bytes, quiet=resources.quiet)
