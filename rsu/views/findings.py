"""Reads a log, and gathers what the report says of it.

Beyond the timeline, memory grows by the 16 bytes that a census keeps of each trip.
"""

from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from rsu.flows import OTHER, Census
from rsu.layout import MAX_MOVEMENTS, Layout
from rsu.logs.announced import UNKNOWN_LAYOUT
from rsu.logs.log import Log
from rsu.logs.replay import Replay
from rsu.progress import OnProgress
from rsu.protocol import Allocation, PayloadError, decode_allocation, parse_topic
from rsu.results import Results, Tally
from rsu.trips import PEDESTRIAN, UNCONNECTED, UNKNOWN_STRATEGY, Outcome
from rsu.views.incidents import Incidents
from rsu.views.lights import Lights

MAX_DRAWN = 100_000
# The names of groups come from the log, so there is a limit. The rest are counted as `OTHER`.
MAX_GROUPS = MAX_MOVEMENTS
UNKNOWN_PREFIX = "strategy unknown, "
QUARTER_MS = 900_000

_TRUE_SIDES = ("honest", "strategic")
_SEEN_SIDES = ("did not revise", "revised")
# The share of the progress that the first of the two passes stands for.
_FIRST_PASS = 0.8


class Scores(Tally):
    """A tally that also knows the vehicles' mean delay, in which an early one counts as 0."""

    def __init__(self) -> None:
        super().__init__()
        self._delay_ms = self._crossed = 0

    def add(self, outcome: Outcome) -> None:
        super().add(outcome)
        if outcome.start_ms is not None and outcome.strategy != PEDESTRIAN:
            self._delay_ms += max(outcome.start_ms - outcome.trip.desired_ms, 0)
            self._crossed += 1

    @property
    def delay_s(self) -> float | None:
        return self._delay_ms / self._crossed / 1000 if self._crossed else None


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
    """`drawn` holds the first outcomes by intersection, and `refusals` the count and first `detail`
    of each reason sent. `by_quarter` counts the vehicles that crossed, by their desired times.
    An intersection has a census if its layout is known.
    """

    replay: Replay
    tally: Scores = field(default_factory=Scores)
    by_group: Groups = field(default_factory=Groups)
    by_place: Groups = field(default_factory=Groups)
    by_movement: Groups = field(default_factory=Groups)
    by_quarter: Counter[int] = field(default_factory=Counter)
    deviations_ms: defaultdict[str, Counter[int]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    censuses: dict[str, Census] = field(default_factory=dict)
    drawn: dict[str, list[Outcome]] = field(default_factory=dict)
    layouts: dict[str, Layout | None] = field(default_factory=dict)
    refusals: dict[str, tuple[int, str]] = field(default_factory=dict)
    incidents: Incidents = field(default_factory=Incidents)
    lights: dict[str, Lights] = field(default_factory=dict)
    trips: int = 0
    statuses: int = 0
    true_times: bool = False

    @property
    def sides(self) -> tuple[str, str]:
        """The two that the report sets against each other. Only a known strategy is marked out."""
        return _TRUE_SIDES if self.true_times else _SEEN_SIDES

    @property
    def lit(self) -> bool:
        return any(lights.shown() for lights in self.lights.values())

    @property
    def zone(self) -> str:
        """What follows a clock time. A simulation, whose unit sends a status only to tell of an
        incident, has the times of its input, and that seldom names a zone."""
        return "" if self.replay.log.exact and self.statuses <= self.incidents.count else " UTC"

    def movement_of(self, outcome: Outcome) -> str:
        """As the layout knows it, where the layout itself is known."""
        movement = outcome.trip.movement
        if (layout := self.layouts[outcome.intersection]) is None:
            return (movement or OTHER)[:128]
        if len(layout.movements) == 1:
            return next(iter(layout.movements))
        return movement if movement is not None and movement in layout.movements else OTHER

    def add(self, outcome: Outcome) -> None:
        place, (group, side) = outcome.intersection, group_of(outcome)
        if place not in self.layouts:
            layout = self.replay.settings_at(place).layout
            self.layouts[place] = None if layout == UNKNOWN_LAYOUT else layout
            if layout != UNKNOWN_LAYOUT:
                self.censuses[place] = Census(layout)
        if place in self.censuses:
            self.censuses[place].add(outcome)
        self.trips += 1
        if self.trips <= MAX_DRAWN:
            self.drawn.setdefault(place, []).append(outcome)
        self.true_times |= outcome.strategy != UNKNOWN_STRATEGY
        if outcome.strategy == PEDESTRIAN:
            return
        self.tally.add(outcome)
        self.by_group.add(group, outcome)
        self.by_place.add(place, outcome)
        self.by_movement.add(self.movement_of(outcome), outcome)
        if outcome.start_ms is not None:
            self.deviations_ms[side][outcome.start_ms - outcome.trip.desired_ms] += 1
            self.by_quarter[outcome.trip.desired_ms // QUARTER_MS] += 1


def group_of(outcome: Outcome) -> tuple[str, str]:
    """A vehicle's strategy and its side. With the strategy unknown, what could be seen of it.
    Those who send nothing are on neither side."""
    if outcome.strategy == UNKNOWN_STRATEGY:
        seen = _SEEN_SIDES[outcome.revisions > 0]
        return UNKNOWN_PREFIX + seen, seen
    if outcome.strategy in (UNCONNECTED, PEDESTRIAN):
        return outcome.strategy, outcome.strategy
    return outcome.strategy, _TRUE_SIDES[outcome.strategy != "honest"]


def find(log: Log, on_progress: OnProgress) -> Findings:
    """`on_progress` is told how far the work has come, in bytes of the log."""
    found = Findings(Replay(log, repeat=False))
    for (outcome,) in found.replay.outcomes(lambda at: on_progress(at * _FIRST_PASS)):
        found.add(outcome)
    done = log.size_bytes * _FIRST_PASS
    _read_messages(log, found, lambda at: on_progress(done + at * (1 - _FIRST_PASS)))
    return found


def _read_messages(log: Log, found: Findings, on_progress: OnProgress) -> None:
    """Outcomes miss the rejections of unreadable reports, and of vehicles that then tried again."""
    for time_ms, message in log.messages(on_progress):
        if (topic := parse_topic(message.topic)) is None:
            continue
        found.statuses += topic.kind == "status"
        with suppress(PayloadError):
            found.incidents.see(time_ms, topic, message)
            if topic.kind == "allocation" and b"rejected" in message.payload and not message.retain:
                _count_refusal(found.refusals, decode_allocation(message.payload))
            elif topic.kind in ("heads", "held") and topic.intersection in found.layouts:
                lights = found.lights.setdefault(topic.intersection, Lights())
                lights.hear(time_ms, topic, message.payload)


def _count_refusal(refusals: dict[str, tuple[int, str]], answer: Allocation) -> None:
    if answer.status == "rejected":
        reason = (answer.reason or answer.status)[:64]
        if reason not in refusals and len(refusals) >= MAX_GROUPS:
            reason = OTHER
        count, example = refusals.get(reason, (0, (answer.detail or "")[:300]))
        refusals[reason] = (count + 1, example)
