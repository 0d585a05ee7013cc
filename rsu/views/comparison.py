"""The recorded reports under each built-in policy: all of them, or those of the busiest hour."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from rsu.errors import InputError
from rsu.logs.entries import Entry, Noted, messages_in
from rsu.logs.log import Log
from rsu.logs.replay import Replay
from rsu.logs.selection import EVERYTHING, Selection
from rsu.logs.units import WhatIf
from rsu.progress import OnProgress
from rsu.protocol import parse_topic
from rsu.results import Results
from rsu.scheduling import POLICIES
from rsu.views.findings import QUARTER_MS, Findings, Scores

RULES = {
    "fcfs": "First come, first served: each takes the first free slot from its desired time on.",
    "mechanism": "Plans each round for the least total cost, and a lone pair by the paper's rule.",
    "serial": "In order of first report, each takes the free slot nearest its desired time.",
    "vcg": "Plans each round for the least total cost, and each pays what it costs the others.",
    "rolling": "Plans again at every report, and grants each slot shortly before it starts.",
}
# With more messages and hours of traffic than these, comparing on all may take minutes.
LONG_MESSAGES, LONG_HOURS = 10_000, 2
MARGIN_MS = 300_000

_HOUR_QUARTERS = 4


class Comparison(NamedTuple):
    """The recorded run's figures, and then each policy's. With `hour_ms`, they are of the vehicles
    that reported in that span."""

    recorded: Results
    policies: dict[str, Results]
    delays_s: list[float | None]
    hour_ms: tuple[int, int] | None
    notes: list[str]


class _Excerpt(Log):
    """A span of a log, with the commands that came before it and the true times that came after."""

    def __init__(self, log: Log, from_ms: int, to_ms: int) -> None:
        vars(self).update(vars(log))
        self._from_ms, self._to_ms = from_ms, to_ms

    def entries(self, on_progress: OnProgress | None = None) -> Iterator[Entry]:
        for entry in super().entries(on_progress):
            if entry.time_ms < self._from_ms:
                topics = (parse_topic(message.topic) for message in messages_in(entry))
                if any(it and it.kind in ("command", "status", "layout") for it in topics):
                    yield entry
            elif entry.time_ms <= self._to_ms or isinstance(entry, Noted):
                yield entry


def busiest_hour(found: Findings) -> tuple[int, int] | None:
    """None for a log that is quick to compare whole."""
    counts = found.by_quarter
    if found.replay.messages <= LONG_MESSAGES or len(counts) <= LONG_HOURS * _HOUR_QUARTERS + 1:
        return None
    first = max(sorted(counts), key=lambda at: sum(counts[at + n] for n in range(_HOUR_QUARTERS)))
    return first * QUARTER_MS, (first + _HOUR_QUARTERS) * QUARTER_MS


def compare_policies(
    found: Findings, hour_ms: tuple[int, int] | None, on_progress: OnProgress
) -> Comparison:
    """Raises InputError if the policies cannot be run on this log."""
    if found.lit:
        raise InputError(
            "the lights would have acted otherwise under another policy, and a log cannot tell "
            "how. Run the same traffic again with each --policy"
        )
    whole, log, selection = found.replay, found.replay.log, EVERYTHING
    if hour_ms is not None:
        log = _Excerpt(log, hour_ms[0] - MARGIN_MS, hour_ms[1] + MARGIN_MS)
        selection = Selection(from_ms=hour_ms[0], to_ms=math.nextafter(hour_ms[1], -math.inf))
    what_ifs = [WhatIf({"policy": name}) for name in POLICIES]
    replay = Replay(log, what_ifs, repeat=False, selection=selection)
    tallies = [Scores() for _ in range(1 + len(what_ifs))]
    for outcomes in replay.outcomes(on_progress):
        for tally, outcome in zip(tallies, outcomes, strict=True):
            tally.add(outcome)
    recorded, *others = replay.results(tallies)
    return Comparison(
        # Only the whole log can be judged.
        replace(recorded, violations=whole.checker.count, verdict=whole.verdict),
        dict(zip(POLICIES, others, strict=True)),
        [tally.delay_s for tally in tallies],
        hour_ms,
        replay.faults,
    )
