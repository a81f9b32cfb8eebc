"""Start a Dask cluster, run one bigpen command on it, and stop it.

    scripts/cluster local --workers 4 -- gwas study.zarr --out results
    scripts/cluster plain --host 127.0.0.1 --workers 2 -- gwas study.zarr --out results
    scripts/cluster slurm --host login1 --workers 100 --queue normal -- gwas study.zarr --out results

Every kind but local uses TLS, with a certificate made for this run and deleted after it.
"""

import argparse
import os
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from distributed import Security

from bigpen.engine.cluster import local_client

_START_SECONDS = 120
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def make_credentials(folder: Path) -> dict[str, str]:
    """Write a key and certificate, and return the environment that makes Dask require them."""
    made, key, certificate = Security.temporary(), folder / "key.pem", folder / "certificate.pem"
    key.touch(mode=0o600)
    key.write_text(made.tls_client_key)
    certificate.write_text(made.tls_client_cert)
    prefix = "DASK_DISTRIBUTED__COMM__"
    variables = {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(certificate)}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        variables |= {f"{prefix}TLS__{role}__KEY": str(key), f"{prefix}TLS__{role}__CERT": str(certificate)}
    return variables


@contextmanager
def _process(*arguments: Any, environment: dict[str, str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "dask", *map(str, arguments)]
    with log.open("ab") as output:
        process = subprocess.Popen(command, env={**os.environ, **environment}, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


@contextmanager
def plain_cluster(options: argparse.Namespace, folder: Path, credentials: dict[str, str]) -> Iterator[str]:
    """`dask scheduler` and `dask worker` on this machine; more workers may join from others."""
    file, log = folder / "scheduler.json", folder / "dask.log"
    shared = (
        "--protocol",
        "tls",
        "--host",
        options.host,
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    )
    with ExitStack() as stack:
        scheduler = stack.enter_context(
            _process("scheduler", *shared, "--port", 0, environment=credentials, log=log)
        )
        deadline = time.monotonic() + _START_SECONDS
        while not file.exists():
            if scheduler.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"The scheduler did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.1)
        size = ("--nworkers", options.workers, "--nthreads", 1, "--memory-limit", options.worker_memory)
        stack.enter_context(
            _process(
                "worker", *shared, *size, "--no-dashboard", environment=credentials | _ONE_THREAD, log=log
            )
        )
        yield str(file)


async def _submit(cluster: Any, n_jobs: int) -> None:
    cluster.scale(n_jobs)
    await cluster


@contextmanager
def queue_cluster(options: argparse.Namespace, folder: Path, credentials: dict[str, str]) -> Iterator[str]:
    """One single-core job for each worker, through dask-jobqueue."""
    import dask_jobqueue

    files = {"key": str(folder / "key.pem"), "cert": str(folder / "certificate.pem")}
    roles = {
        f"tls_{role}_{part}": path
        for role in ("scheduler", "worker", "client")
        for part, path in files.items()
    }
    kind = dask_jobqueue.SLURMCluster if options.kind == "slurm" else dask_jobqueue.PBSCluster
    with kind(
        cores=1,
        processes=1,
        memory=options.worker_memory,
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        job_name="bigpen",
        job_extra_directives=options.directive,
        job_script_prologue=[
            f"export {name}={shlex.quote(value)}" for name, value in (credentials | _ONE_THREAD).items()
        ],
        worker_extra_args=["--protocol", "tls", "--host", options.worker_host, "--no-dashboard"],
        log_directory=str(options.logs.resolve()),
        protocol="tls://",
        security=Security(require_encryption=True, tls_ca_file=files["cert"], **roles),
        scheduler_options={"host": options.host, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if options.show_job:
            print(cluster.job_script())
            sys.exit(0)
        # Dask only logs a refused job, and the command would then wait for workers for ever.
        try:
            cluster.sync(_submit, cluster, options.workers)
        except (RuntimeError, OSError) as error:
            cluster.workers = {name: job for name, job in cluster.workers.items() if job.job_id}
            cluster.worker_spec.clear()
            cluster._created.clear()
            sys.exit(f"The workers' jobs could not be submitted: {error}")
        yield cluster.scheduler_address


def parse(arguments: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        "scripts/cluster", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kind", choices=("local", "plain", "slurm", "pbs"))
    parser.add_argument("--workers", type=int, default=2, help="single-core workers (default: 2)")
    parser.add_argument("--host", help="this machine's name or address, as the workers reach it")
    parser.add_argument("--worker-memory", default="2GB", help="for each worker (default: 2GB)")
    queue = parser.add_argument_group("slurm and pbs")
    queue.add_argument("--queue", help="the partition or queue")
    queue.add_argument("--account", help="the account to charge")
    queue.add_argument("--walltime", default="04:00:00", help="of each worker's job (default: 04:00:00)")
    queue.add_argument(
        "--directive",
        action="append",
        default=[],
        help="a further line for the job, as --directive=--qos=long",
    )
    queue.add_argument(
        "--worker-host", default='"$(hostname)"', help="shell words for a worker's own address"
    )
    queue.add_argument("--logs", type=Path, default=Path("bigpen-logs"), help="folder for the jobs' output")
    queue.add_argument("--show-job", action="store_true", help="print a worker's job script and stop")
    split = arguments.index("--") if "--" in arguments else len(arguments)
    options, command = parser.parse_args(arguments[:split]), arguments[split + 1 :]
    if not command and not options.show_job:
        parser.error("give a bigpen command after --")
    if options.kind != "local" and not options.host:
        parser.error(f"{options.kind} needs --host")
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    return options, command


def main() -> int:
    options, command = parse(sys.argv[1:])
    # A batch system's SIGTERM must unwind too, or the workers' jobs would outlive this one.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        credentials: dict[str, str] = {}
        if options.kind == "local":
            scheduler = stack.enter_context(local_client(options.workers, dashboard=True)).scheduler.address
        else:
            # In the working folder, which the workers share; only its owner can enter it.
            folder = Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix=".bigpen-cluster-", dir=Path.cwd()))
            )
            credentials = make_credentials(folder)
            start = plain_cluster if options.kind == "plain" else queue_cluster
            scheduler = stack.enter_context(start(options, folder, credentials))
        run = [sys.executable, "-m", "bigpen", *command, "--scheduler", scheduler]
        return subprocess.run(run, env=os.environ | credentials, check=False).returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
