"""A recording of radio traffic: a message a line in hex, and when each was sent.

A line may begin with its Unix time in seconds, and a topic, as `mosquitto_sub -F '%U %t %x'` writes
them. Otherwise the times come from the messages' own stamps.
"""

import re
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from rsu.errors import InputError
from rsu.files.text import read_lines
from rsu.files.wording import fault, shown
from rsu.gateway import uper
from rsu.gateway.messages import Beacon, Srm, Undecodable
from rsu.gateway.times import BEACON_CLOCKS, LAST_LEAP_MS, MINUTE_MS, to_unix_ms

MAX_FILE_BYTES = 2**28
MAX_SPAN_MS = 86_400_000

# The standards' times have no year. This is the middle of 2024, which has every minute of one.
_SOME_YEAR_MS = 1_719_878_400_000
_LINE = re.compile(
    r"(?:(?P<time>\d{9,10}(?:[.,]\d+)?)[\s,;]+(?:(?P<topic>\S*/\S*)\s+)?)?"
    r"(?:0[xX])?(?P<hex>(?:[0-9a-fA-F]{2} ?)+)"
)
# A stamp up to this much before the sender's last is of a message that was overtaken.
_OVERTAKEN_MS = 5000
# Two senders' clocks are taken to agree if they put their messages this near together.
_AGREE_MS = 2000


class Recorded(NamedTuple):
    """`topic` is None if the line has none."""

    time_ms: int
    topic: str | None
    payload: bytes


class _Stamp(NamedTuple):
    """A time, or with a `period_ms` what is left of it after whole periods."""

    sender: str
    time_ms: int
    period_ms: int | None


def read_recording(path: Path) -> list[Recorded]:
    """In order of time. Raises InputError."""
    lines, number, timed = [], 0, None
    for block in read_lines(path, MAX_FILE_BYTES, 4 * uper.MAX_BYTES):
        for line in block:
            number, text = number + 1, line.strip()
            if not text or text.startswith("#"):
                continue
            if (found := _LINE.fullmatch(text)) is None:
                raise fault(path, number, f"{shown(text)} is not a message in hex")
            if timed not in (None, has_time := found["time"] is not None):
                raise fault(path, number, "either every line begins with its time, or none")
            timed, seconds = has_time, float((found["time"] or "0").replace(",", "."))
            lines.append(
                Recorded(round(1000 * seconds), found["topic"], bytes.fromhex(found["hex"]))
            )
    if not lines:
        raise InputError(f"{path} has no messages")
    if not timed:
        stamps = [_stamp_of(line.payload) for line in lines]
        if not any(stamps):
            raise InputError(
                f"{path} has no CAM, BSM or request that says when it was sent; begin each line "
                "with its Unix time in seconds"
            )
        times_ms = _times_ms(stamps)
        lines = [line._replace(time_ms=ms) for line, ms in zip(lines, times_ms, strict=True)]
    lines.sort(key=lambda line: line.time_ms)
    if (span_ms := lines[-1].time_ms - lines[0].time_ms) > MAX_SPAN_MS:
        raise InputError(f"{path} spans {span_ms / 3_600_000:,.0f} hours; the limit is 24")
    return lines


def _stamp_of(payload: bytes) -> _Stamp | None:
    try:
        heard = uper.decode(payload)
    except Undecodable:
        return None
    if isinstance(heard, Beacon) and heard.stamp is not None:
        period_ms, epoch_ms = BEACON_CLOCKS[heard.kind]
        known = heard.kind == "cam" or heard.stamp <= LAST_LEAP_MS
        return _Stamp(heard.sender, heard.stamp + epoch_ms, period_ms) if known else None
    if not isinstance(heard, Srm) or heard.body.second > LAST_LEAP_MS:
        return None
    minute, second = heard.body.time_stamp, heard.body.second
    if minute is None or minute >= 527_040:
        return _Stamp(f"{heard.sender} asks", second, MINUTE_MS)
    return _Stamp("", to_unix_ms(minute, second, _SOME_YEAR_MS) or 0, None)


@dataclass
class _Clocks:
    """The time so far, and how far each sender's stamps are behind it."""

    now_ms: int
    offsets_ms: dict[str, int]

    def read(self, stamp: _Stamp) -> int:
        if stamp.period_ms is None:
            # A request that is dated elsewhen has a wrong clock, and stays where it is in the file.
            near = stamp.time_ms - self.now_ms < MAX_SPAN_MS
            self.now_ms = max(self.now_ms, stamp.time_ms) if near else self.now_ms
            return self.now_ms
        offset_ms = self.offsets_ms.get(stamp.sender)
        ahead_ms = stamp.time_ms + (offset_ms or 0) - self.now_ms + _OVERTAKEN_MS
        ahead_ms = ahead_ms % stamp.period_ms - _OVERTAKEN_MS
        if offset_ms is None:
            agrees = abs(ahead_ms) <= _AGREE_MS
            self.offsets_ms[stamp.sender] = 0 if agrees else -ahead_ms
            ahead_ms *= agrees
        self.now_ms += max(0, ahead_ms)
        return self.now_ms


def _times_ms(stamps: list[_Stamp | None]) -> list[int]:
    known = [stamp for stamp in stamps if stamp is not None]
    first = known[0]
    dated = next((stamp for stamp in known if stamp.period_ms is None), None)
    start_ms = first.time_ms
    if first.period_ms is not None:
        start_ms = _SOME_YEAR_MS + (first.time_ms - _SOME_YEAR_MS) % first.period_ms
        if dated is not None:
            lead_in = _Clocks(start_ms, {})
            for stamp in known[: known.index(dated)]:
                lead_in.read(stamp)
            start_ms = dated.time_ms - (lead_in.now_ms - start_ms)
    clocks, times_ms = _Clocks(start_ms, {}), list[int]()
    read = [clocks.now_ms if stamp is None else clocks.read(stamp) for stamp in stamps]
    # Some stacks stamp whole seconds. Their messages are spread over each.
    spread_ms = 1000 if all(stamp.time_ms % 1000 == 0 for stamp in known) else 0
    for time_ms, same in groupby(read):
        count = len(list(same))
        times_ms += [time_ms + spread_ms * index // count for index in range(count)]
    return times_ms
