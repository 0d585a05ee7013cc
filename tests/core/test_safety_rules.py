"""Random traffic against the safety rules. `Traffic` asserts them at each step."""

from collections import Counter

import pytest

from rsu.logs import Replay, open_log
from tests.core.traffic import Traffic


@pytest.mark.parametrize("seed", range(50))
def test_no_rule_is_broken_and_neither_checker_raises_a_false_alarm(seed):
    assert Traffic(seed).run().outside.grants > 0


def test_each_life_of_the_unit_replays_exactly_through_all_kinds_of_trouble(tmp_path):
    seen = Counter()
    for seed in range(100, 110):
        (folder := tmp_path / str(seed)).mkdir()
        seen += Traffic(seed, folder).run().seen
    for path in tmp_path.glob("*/*.log"):
        replay = Replay(open_log(path))
        list(replay.outcomes())
        assert (replay.repeated, replay.difference, replay.checker.violations) == (True, None, [])
        seen["compared"] += replay.compared
    kinds = {"compared", "granted", "emergency", "revoked", "closed", "blocked", "lossy crash"}
    assert kinds <= set(+seen)
