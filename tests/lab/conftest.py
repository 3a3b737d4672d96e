from contextlib import ExitStack, nullcontext

import pytest

from tests.support.lab import running
from tests.support.machine import Machine
from tests.support.pauses import pausing
from tests.support.tools import cannot_run
from topologies.errors import LabError
from topologies.system.tools import check_prerequisites


@pytest.fixture(scope="session", autouse=True)
def _a_lab_can_run():
    try:
        check_prerequisites()
    except LabError as error:
        cannot_run(str(error))


@pytest.fixture(scope="session", autouse=True)
def _pauses(request):
    with pausing() if request.config.getoption("--pause-labs") else nullcontext():
        yield


@pytest.fixture(scope="module")
def _hbb():
    with running("hbb-example") as bench:
        yield bench


@pytest.fixture
def hbb(_hbb):
    """The paper's example network with nothing reserved. A module's tests share one lab."""
    yield _hbb
    _hbb.release_all()


@pytest.fixture
def machine(tmp_path):
    with ExitStack() as stack:
        yield Machine(tmp_path, stack)
