import os

import pytest

from tests.support.lab import running
from topologies.lab.system import LabError, check_prerequisites


@pytest.fixture(scope="session", autouse=True)
def _a_lab_can_run():
    try:
        check_prerequisites()
    except LabError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@pytest.fixture(scope="module")
def _hbb():
    with running("hbb-example") as bench:
        yield bench


@pytest.fixture
def hbb(_hbb):
    """The paper's example network with nothing reserved. A module's tests share one lab."""
    yield _hbb
    _hbb.release_all()
