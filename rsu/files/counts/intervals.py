"""How long the intervals of a count are."""

import re
from collections import Counter
from itertools import pairwise

from rsu.errors import InputError
from rsu.files.counts.account import Account
from rsu.files.counts.clock import HOUR_MS, spoken
from rsu.files.counts.tally import Tally
from rsu.files.timestamps import DAY_MS
from rsu.files.wording import counted, fault

_TITLE = re.compile(r"\b([1-9]\d{0,2})[- ]min(?:ute)?s? (?:counts?|intervals?)\b", re.IGNORECASE)


def intervals_of(
    tally: Tally, stated_ms: int | None, titles: str, account: Account
) -> dict[int, tuple[int, int]]:
    """For each time that is in the window, the start and the length of its interval."""
    window, clock = tally.window, tally.clock
    assert window is not None
    moments = sorted(tally.intervals.values())
    given = {moment.width_ms for moment in moments}
    if given != {0} and stated_ms:
        raise InputError(f"--interval has no use, since {tally.path} says where intervals end")
    width_ms = stated_ms or (_inferred_ms(tally, titles) if 0 in given else 0)
    kept: dict[int, tuple[int, int]] = {}
    free_ms = None
    for utc_ms, ahead_ms, own_ms in moments:
        length_ms = own_ms or width_ms
        start_ms = utc_ms - length_ms * clock.marks_ends
        begins_in, ends_in = (window.holds(start_ms + ms, ahead_ms) for ms in (0, length_ms - 1))
        overlaps = begins_in and free_ms is not None and start_ms < free_ms
        if begins_in != ends_in or overlaps:
            span = " to ".join(
                spoken(start_ms + ahead_ms + ms, clock.axis) for ms in (0, length_ms)
            )
            cause = f"--from or --to cuts the interval from {span}. Give one of its ends"
            if overlaps:
                cause = f"the interval from {span} overlaps the one before it"
                cause += "" if own_ms else ". Give their length with --interval MINUTES"
            raise fault(tally.path, None, cause)
        if begins_in:
            kept[utc_ms], free_ms = (start_ms, length_ms), start_ms + length_ms
    spans = list(kept.values())
    if len(lengths := {length_ms for _, length_ms in spans}) == 1:
        account.interval_minutes = lengths.pop() / 60_000
    gaps = [(sum(a), b[0]) for a, b in pairwise(spans) if b[0] > sum(a)]
    if gaps and tally.first:
        first = " to ".join(spoken(ms + tally.first.ahead_ms, clock.axis) for ms in gaps[0])
        account.assumed.append(
            f"Nobody comes in {counted(len(gaps), 'gap')} between the intervals, such as {first}."
        )
    return kept


def _inferred_ms(tally: Tally, titles: str) -> int:
    """What a title says, or else the step between the times."""
    times_ms = list(tally.intervals)
    steps = Counter(b - a for a, b in pairwise(sorted(times_ms)))
    step_ms = min(steps, default=0)
    morning = all((ms + tally.intervals[ms].ahead_ms) % DAY_MS < 13 * HOUR_MS for ms in times_ms)
    if morning and any(b - a == step_ms - 12 * HOUR_MS for a, b in pairwise(times_ms)):
        raise fault(tally.path, None, "1:00 follows 12:00. Add AM and PM, or write 13:00")
    if title := _TITLE.search(titles):
        return int(title[1]) * 60_000
    if not steps:
        doubt = "there is only one time"
    elif step_ms > HOUR_MS:
        doubt = "the times are more than an hour apart"
    elif steps[step_ms] < max(steps.values()) or any(step % step_ms for step in steps):
        doubt = "the times are not evenly spaced"
    else:
        return step_ms
    raise fault(
        tally.path,
        None,
        f"{doubt}, so the length of an interval is open. Give it with --interval MINUTES. "
        "If each row is one vehicle, add --column count=",
    )
