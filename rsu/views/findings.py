"""Reads a log, and gathers what the report says of it. Memory is flat beyond the timeline."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from rsu.layout import MAX_MOVEMENTS, Layout
from rsu.logs.announced import UNKNOWN_LAYOUT
from rsu.logs.log import Log
from rsu.logs.replay import Replay
from rsu.logs.units import WhatIf
from rsu.progress import OnProgress
from rsu.protocol import Allocation, PayloadError, decode_allocation, parse_topic
from rsu.results import Results, Tally
from rsu.trips import UNKNOWN_STRATEGY, Outcome
from rsu.views.incidents import Incidents

MAX_DRAWN = 100_000
# The names of groups come from the log, so there is a limit. The rest are counted as `OTHER`.
MAX_GROUPS = MAX_MOVEMENTS
OTHER = "(other)"
UNKNOWN_PREFIX = "strategy unknown, "

_TRUE_SIDES = ("honest", "strategic")
_SEEN_SIDES = ("did not revise", "revised")
# The share of the progress that the first of the two passes stands for.
_FIRST_PASS = 0.9


class Groups:
    """A tally for each name, and one for all the names beyond the limit."""

    def __init__(self) -> None:
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)

    def add(self, name: str, outcome: Outcome) -> None:
        room = name in self._tallies or len(self._tallies) < MAX_GROUPS
        self._tallies[name if room else OTHER].add(outcome)

    def scores(self) -> dict[str, Results]:
        return {name: tally.results(0) for name, tally in sorted(self._tallies.items())}


@dataclass
class Findings:
    """`tallies` holds the recorded run, and then each of `policies`. `drawn` holds the first
    outcomes by intersection, and `refusals` the count and first `detail` of each reason sent."""

    replay: Replay
    policies: Sequence[str]
    tallies: list[Tally]
    by_group: Groups = field(default_factory=Groups)
    by_place: Groups = field(default_factory=Groups)
    by_movement: Groups = field(default_factory=Groups)
    deviations_ms: defaultdict[str, Counter[int]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    drawn: dict[str, list[Outcome]] = field(default_factory=dict)
    layouts: dict[str, Layout | None] = field(default_factory=dict)
    refusals: dict[str, tuple[int, str]] = field(default_factory=dict)
    incidents: Incidents = field(default_factory=Incidents)
    true_times: bool = False

    @property
    def sides(self) -> tuple[str, str]:
        """The two that the report sets against each other. Only a known strategy is marked out."""
        return _TRUE_SIDES if self.true_times else _SEEN_SIDES

    def movement_of(self, outcome: Outcome) -> str:
        """As the layout knows it, where the layout itself is known."""
        place, movement = outcome.intersection, outcome.trip.movement
        if place not in self.layouts:
            known = self.replay.settings_at(place).layout
            self.layouts[place] = None if known == UNKNOWN_LAYOUT else known
        if (layout := self.layouts[place]) is None:
            return (movement or OTHER)[:128]
        if len(layout.movements) == 1:
            return next(iter(layout.movements))
        return movement if movement is not None and movement in layout.movements else OTHER


def group_of(outcome: Outcome) -> tuple[str, str]:
    """A vehicle's strategy and its side. With the strategy unknown, what could be seen of it."""
    if outcome.strategy == UNKNOWN_STRATEGY:
        seen = _SEEN_SIDES[outcome.revisions > 0]
        return UNKNOWN_PREFIX + seen, seen
    return outcome.strategy, _TRUE_SIDES[outcome.strategy != "honest"]


def find(log: Log, policies: Sequence[str], on_progress: OnProgress) -> Findings:
    """`on_progress` is told how far the work has come, in bytes of the log."""
    replay = Replay(log, [WhatIf({"policy": name}) for name in policies], repeat=False)
    found = Findings(replay, policies, [Tally() for _ in range(1 + len(policies))])
    for number, outcomes in enumerate(replay.outcomes(lambda at: on_progress(at * _FIRST_PASS))):
        for tally, outcome in zip(found.tallies, outcomes, strict=True):
            tally.add(outcome)
        recorded = outcomes[0]
        group, side = group_of(recorded)
        found.true_times |= recorded.strategy != UNKNOWN_STRATEGY
        found.by_group.add(group, recorded)
        found.by_place.add(recorded.intersection, recorded)
        found.by_movement.add(found.movement_of(recorded), recorded)
        if recorded.start_ms is not None:
            found.deviations_ms[side][recorded.start_ms - recorded.trip.desired_ms] += 1
        if number < MAX_DRAWN:
            found.drawn.setdefault(recorded.intersection, []).append(recorded)
    done = log.size_bytes * _FIRST_PASS
    _read_messages(log, found, lambda at: on_progress(done + at * (1 - _FIRST_PASS)))
    on_progress(log.size_bytes)
    return found


def _read_messages(log: Log, found: Findings, on_progress: OnProgress) -> None:
    """Outcomes miss the rejections of unreadable reports, and of vehicles that then tried again."""
    for time_ms, message in log.messages(on_progress):
        if (topic := parse_topic(message.topic)) is None:
            continue
        with suppress(PayloadError):
            found.incidents.see(time_ms, topic, message)
            if topic.kind == "allocation" and b"rejected" in message.payload and not message.retain:
                _count_refusal(found.refusals, decode_allocation(message.payload))


def _count_refusal(refusals: dict[str, tuple[int, str]], answer: Allocation) -> None:
    if answer.status == "rejected":
        reason = (answer.reason or answer.status)[:64]
        if reason not in refusals and len(refusals) >= MAX_GROUPS:
            reason = OTHER
        count, example = refusals.get(reason, (0, (answer.detail or "")[:300]))
        refusals[reason] = (count + 1, example)
