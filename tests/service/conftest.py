import contextlib

import pytest

from tests.service.support import Hosted, Launched


@pytest.fixture
def host(broker, tmp_path):
    """`host(...)` runs `serve` in a thread, on one state, and returns once it is online."""
    with contextlib.ExitStack() as stack:

        def start(*, wait=True, url=broker.url, state=tmp_path / "state", **options):
            hosted = Hosted(url, state=state, **options)
            stack.callback(hosted.close)
            if wait:
                hosted.wait_ready()
            return hosted

        yield start


@pytest.fixture
def launch():
    """`launch(*flags)` starts `rsu serve`, and returns at once."""
    with contextlib.ExitStack() as stack:

        def start(*flags, **options):
            launched = Launched(flags, **options)
            stack.callback(launched.close)
            return launched

        yield start
