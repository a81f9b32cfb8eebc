import json
import os
import socket
import ssl
from unittest import mock

import pytest
from distributed.comm import CommClosedError

import bigpen
from bigpen.engine import cluster
from bigpen.engine.budget import Needs
from tests.engine.processes import Watched, tables
from tests.engine.test_interruptions import MODEL


def test_an_outside_scheduler_gives_the_same_bytes(client, tiny_study, tiny_gwas, tmp_path, command):
    status, *_ = command(
        "gwas", tiny_study, "--out", tmp_path, *MODEL, "--scheduler", client.scheduler.address
    )
    assert status == 0 and tables(tmp_path) == tables(tiny_gwas.path)


def test_a_tls_cluster_runs_the_job_and_refuses_a_client_without_a_certificate(
    tiny_study, tiny_gwas, tmp_path
):
    job = ("gwas", tiny_study, "--out", "out", *MODEL)
    with Watched(
        "cluster", "plain", "--host", "127.0.0.1", "--workers", "1", "--", *job, cwd=tmp_path
    ) as run:
        run.wait_until(lambda: any(tmp_path.glob("out/.bigpen/*/*/*.npz")))
        address = json.loads(next(tmp_path.glob(".bigpen-cluster-*/scheduler.json")).read_text())["address"]
        assert address.startswith("tls://127.0.0.1:")
        anonymous = ssl.create_default_context(
            cafile=next(tmp_path.glob(".bigpen-cluster-*/certificate.pem"))
        )
        anonymous.check_hostname, anonymous.verify_flags = False, ssl.VERIFY_DEFAULT
        with socket.create_connection(
            ("127.0.0.1", int(address.rpartition(":")[2])), timeout=60
        ) as connection:
            try:
                greeting = anonymous.wrap_socket(connection).recv(1)
            except (ssl.SSLError, ConnectionResetError):
                greeting = b""
        # A scheduler greets whoever it admits.
        assert greeting == b""
        assert run.finish() == 0, run.errors
    assert tables(tmp_path / "out") == tables(tiny_gwas.path)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_link_that_breaks_while_workers_are_checked_is_named(client, monkeypatch):
    monkeypatch.setattr(client, "run", mock.Mock(side_effect=CommClosedError("in <TCP (closed)>")))
    with (
        pytest.raises(OSError, match="The cluster was lost"),
        cluster.open_engine(cluster.Resources(client=client), Needs()),
    ):
        pass


def test_a_worker_that_cannot_do_the_job_is_named(client, tmp_path, monkeypatch):
    def start(needs=None, paths=(), **options):
        with cluster.open_engine(cluster.Resources(client=client, **options), needs or Needs(), paths):
            pass

    address = min(client.nthreads())
    with pytest.raises(bigpen.InputError, match=f"worker {address} cannot see .*absent"):
        start(paths=[tmp_path / "absent"])
    with pytest.raises(bigpen.InputError, match=r"has 1GB .* needs 2\.4GB"):
        start(Needs(task=2 * 10**9), memory="1GB")
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(
        bigpen.InputError, match=f"worker {address} has bigpen {bigpen.__version__}, not 99.0"
    ):
        start()


def test_workers_may_join_and_leave_during_a_stage(tmp_path):
    with cluster.local_client(1) as client:
        (first,) = client.nthreads()
        outcomes = {}
        for index, outcome in bigpen.engine.tasks.Engine(client)._completed("sum", pow, 2, range(40)):
            outcomes[index] = outcome
            if len(outcomes) == 3:
                client.cluster.scale(2)
                client.wait_for_workers(2)
            if len(outcomes) == 20:
                client.retire_workers([first], close_workers=True)
        assert first not in client.nthreads()
    assert outcomes == {index: 2**index for index in range(40)}


def test_a_roomy_cluster_sets_malloc_for_its_workers_alone():
    with cluster.local_client(1, is_roomy=True) as client:
        assert client.submit(os.getenv, "MALLOC_MMAP_MAX_").result() == "0"
    assert "MALLOC_MMAP_MAX_" not in os.environ
