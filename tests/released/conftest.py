import shutil
from pathlib import Path

import pytest

_RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/network.yaml"))


@pytest.fixture(params=_RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A copy of what record.py kept of a release, since opening a store changes it."""
    return shutil.copytree(request.param, tmp_path / request.param.name)
