"""The lamps' side of the `heads` topic, for one whose clock is not the unit's."""

from rsu.protocol import Message, PayloadError
from rsu.protocol.clock import MAX_DRIFT
from rsu.protocol.codec import decode_aspects
from rsu.protocol.lights import Aspects, Colour, Green
from rsu.protocol.messages import VERSION
from rsu.signals.timing import MAX_PROMISE_MS, WARM_UP_MS


class Lamps:
    """Give `receive` each message on `heads`. `now_ms` is any clock that is never set.

    The quickest message so far tells the unit's time, so one that was held up prolongs no green.
    After a long silence that time may have been set. It is then learnt anew, at red.
    """

    def __init__(self) -> None:
        self._aspects = Aspects(0)
        self._offset_ms = 0.0
        self._first_ms = self._heard_ms = -(2**62)

    def receive(self, message: Message, now_ms: int) -> None:
        try:
            aspects = decode_aspects(message.payload)
        except PayloadError:
            return
        if message.retain or aspects.v != VERSION:
            return
        offset_ms, silent_ms = float(aspects.now - now_ms), now_ms - self._heard_ms
        lit = (self.colour(head, now_ms) != "red" for head in self._aspects.heads)
        if silent_ms >= MAX_PROMISE_MS and not any(lit):
            self._first_ms = now_ms
        elif aspects.now < self._aspects.now:
            return
        else:
            offset_ms = max(offset_ms, self._offset_ms - MAX_DRIFT * silent_ms)
        self._aspects, self._offset_ms, self._heard_ms = aspects, offset_ms, now_ms

    def colour(self, head: str, now_ms: int) -> Colour:
        if self._heard_ms < self._first_ms + WARM_UP_MS:
            return "red"
        return self._aspects.colour(head, self.unit_ms(now_ms))

    def unit_ms(self, now_ms: int) -> int:
        return round(now_ms + self._offset_ms)

    def leases(self, head: str) -> tuple[Green, ...]:
        """Those that it obeys, on the unit's clock."""
        warm = self._heard_ms >= self._first_ms + WARM_UP_MS
        return self._aspects.heads.get(head, ()) if warm else ()
