"""The controller's line to the unit: its newest answer, and its clock."""

from typing import Literal

from rsu.protocol import MAX_PAYLOAD_BYTES, Encoding, encode
from rsu.protocol.clock import MAX_DRIFT, PROBE_TAGS, Bounds, UnitClock
from rsu.protocol.lights import Cut, Held, Hold, Wish

News = Literal["stale", "fresh", "foreign", "clock_set"]

# Beyond whatever an earlier controller still has under way.
_SEQ_LEAP = 1000
_CLOCK_STEP_MS = 250


class Polls:
    """Times here are the controller's own. `held` is the answer to the newest poll answered."""

    def __init__(self, tag: int, silent_ms: int, ahead_ms: int, encoding: Encoding) -> None:
        self.held: Held | None = None
        self.clock = UnitClock()
        self._tag, self._silent_ms, self._encoding = tag, silent_ms, encoding
        self._ahead_ms = ahead_ms
        self._seq = self._wished_seq = self._asked_ms = 0
        self._stamp_ms = -(2**62)
        # By head and start, the `seq` of each cut that the unit may yet obey.
        self.cutting: dict[tuple[str, int], int] = {}

    @property
    def settled(self) -> bool:
        """Whether `held` shows what came of every wish."""
        return self.held is not None and (self.held.seq or 0) >= self._wished_seq

    def stamp_ms(self, now_ms: int) -> int:
        """A time that the unit's clock has reached. Lamps that go by it are not early.

        No two are the same, so that lamps can tell the later message.
        """
        assert self.clock.bounds is not None
        offset_ms = min(self.clock.offset_ms, round(self.clock.bounds.at(now_ms).low) + 1)
        self._stamp_ms = max(now_ms + offset_ms, self._stamp_ms + 1)
        return self._stamp_ms

    def alive(self, now_ms: int) -> bool:
        return self.held is not None and now_ms - self._asked_ms <= self._silent_ms

    def ask(
        self, now_ms: int, book: list[Wish], shorten: list[Cut], occupied: tuple[str, ...]
    ) -> bytes:
        """Until the first answer its `seq` is 0, which changes nothing that the unit holds."""
        self._seq += self.held is not None
        if book:
            self._wished_seq = self._seq
        self.cutting |= {(cut.head, cut.start): self._seq for cut in shorten}
        probe = now_ms * PROBE_TAGS + self._tag
        while True:
            poll = Hold(self._seq, probe, tuple(book), tuple(shorten), occupied, self._ahead_ms)
            if len(payload := encode(poll, self._encoding)) <= MAX_PAYLOAD_BYTES:
                return payload
            (book or shorten).pop()  # The next poll has it.

    def hear(self, held: Held, now_ms: int) -> News:
        if held.probe is None:
            return "stale"
        asked_ms, tag = divmod(held.probe, PROBE_TAGS)
        if tag != self._tag:
            return "foreign"
        old, trip_ms = self.held, now_ms - asked_ms
        if not 0 <= trip_ms <= self._silent_ms or (old is not None and asked_ms < self._asked_ms):
            return "stale"
        low = held.now - now_ms
        sample = Bounds(low - 1, low + 1 + trip_ms * (1 + MAX_DRIFT), now_ms)
        if self.clock.bounds is not None:
            known = self.clock.bounds.at(now_ms)
            if max(sample.low - known.high, known.low - sample.high) > _CLOCK_STEP_MS:
                return "clock_set"
        self.clock.hear(sample)
        if old is None or (held.seq or 0) > self._seq:
            self._seq = (held.seq or 0) + _SEQ_LEAP
        self.held, self._asked_ms = held, asked_ms
        self.cutting = {key: seq for key, seq in self.cutting.items() if seq > (held.seq or 0)}
        return "fresh"
