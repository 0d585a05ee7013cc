import pytest

from rsu import Message, Settings, Unit
from rsu.scheduling import POLICIES


@pytest.mark.parametrize("policy", POLICIES)
def test_report_that_is_due_before_time_zero_is_granted_then(policy):
    """A demand file starts at 0, so its first vehicles report before that."""
    unit = Unit(Settings(policy=policy), ["x"])
    report = Message("v2i/x/report/a", b'{"seq": 1, "desired": 1000, "decide_by": -9000}')
    assert b'"start":1000' in unit.receive(report, -9000)[-1].payload
