import json
import shutil
from pathlib import Path

import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
assert RELEASES, "no release's folder was found"


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A copy of each release's folder, since opening some of its files changes them."""
    return shutil.copytree(request.param, tmp_path / request.param.name)


@pytest.fixture
def results(release):
    """What that release itself made of its files."""
    return json.loads((release / "results.json").read_text())
