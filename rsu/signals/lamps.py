"""The lamps' side of the `heads` topic, for one whose clock is not the unit's."""

from rsu.protocol import Message, PayloadError
from rsu.protocol.clock import MAX_DRIFT
from rsu.protocol.codec import decode_aspects
from rsu.protocol.lights import Aspects, Colour
from rsu.signals.timing import MAX_PROMISE_MS


class Lamps:
    """Give `receive` each message on `heads`. `now_ms` is any clock that is never set.

    The quickest message so far tells the unit's time, so one that was held up prolongs no green.
    """

    def __init__(self) -> None:
        self._aspects: Aspects | None = None
        self._offset_ms = 0.0
        self._heard_ms = 0

    def receive(self, message: Message, now_ms: int) -> None:
        try:
            aspects = decode_aspects(message.payload)
        except PayloadError:
            return
        old, offset_ms = self._aspects, float(aspects.now - now_ms)
        if message.retain:
            return
        if old is not None:
            silent_ms = now_ms - self._heard_ms
            if aspects.now < old.now and silent_ms < MAX_PROMISE_MS:
                return
            # A controller is silent for longer than that once the unit's clock has been set.
            if silent_ms < MAX_PROMISE_MS or aspects.heads:
                offset_ms = max(offset_ms, self._offset_ms - MAX_DRIFT * silent_ms)
        self._aspects, self._offset_ms, self._heard_ms = aspects, offset_ms, now_ms

    def colour(self, head: str, now_ms: int) -> Colour:
        if self._aspects is None:
            return "red"
        return self._aspects.colour(head, round(now_ms + self._offset_ms))
