from pathlib import Path

import pytest

from bigpen.cli.main import main
from bigpen.engine.cluster import local_client
from bigpen.engine.tasks import Engine

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    """The folder of public data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the public data folder ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def client():
    """A loopback cluster of two worker processes."""
    with local_client(2) as running:
        yield running


@pytest.fixture(scope="session")
def inline():
    """Pass as `client=` to run a job's tasks in the test's own process, which saves starting a cluster."""
    return Engine()


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and returns its exit status, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code or 0, *capsys.readouterr())

    return run
