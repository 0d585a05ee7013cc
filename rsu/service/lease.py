"""One unit an intersection, settled through the broker on `v2i/<intersection>/claim`.

At each connection a unit goes through three phases:

    listening   It asks who is there, and gives up if a unit answers or keeps sending statuses.
    bidding     It publishes its claim. One that the broker ordered before its own wins.
    serving     It answers those who ask. If two meet after a split, the later starter stops.

A claim also bounds the unit's grants. One that passes the bound waits until a new claim has come
back from the broker, behind any rival's that came first. So however a unit stalls, dies or is cut
off, its successor on that broker knows when the intersection will be clear.
"""

import asyncio
import contextlib
import os
import secrets
import socket
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Literal

import msgspec

from rsu.errors import RunError
from rsu.mqtt.transport import ANSWER_S, Transport
from rsu.protocol import MAX_PAYLOAD_BYTES, Message
from rsu.protocol.codec import online_status
from rsu.service.clock import Clock

CLAIM_VERSION = 1
# How long to listen if nothing hints at another unit, and if something does.
GLANCE_S = 0.5
LISTEN_S = 2.5
# How far apart the clocks of a unit and of its successor may be.
MAX_SKEW_MS = 60_000

_SPARE_MS = 5000

_Time = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_State = Literal["asking", "serving", "stopped"]


class LeaseClaim(msgspec.Struct, frozen=True, omit_defaults=True):
    """`unit` names the state and `run` the process. `to` is the run that this one answers."""

    v: int
    state: _State
    unit: str
    run: str
    number: int
    where: str
    now: _Time
    since: _Time
    clear_at: _Time
    to: str | None = None


class Taken(RunError):
    """Another unit serves one of these intersections."""


def claim_topic(intersection: str) -> str:
    return f"v2i/{intersection}/claim"


class Lease:
    """`covering` numbers the claim that covers all grants; `confirmed`, the last to come back."""

    def __init__(self, intersections: Iterable[str], unit: str, clock: Clock) -> None:
        self._names = sorted(intersections)
        self._unit, self._run = unit, secrets.token_hex(8)
        self._where = f"process {os.getpid()} on {socket.gethostname()}"
        self._clock = clock
        self._since_ms = 0
        self._published = self._echoes_from = self.covering = self.confirmed = 0
        self._clear_ms = dict.fromkeys(self._names, 0)
        self._retained_before: dict[str, LeaseClaim] = {}
        self.begin(None)

    def begin(self, transport: Transport | None) -> None:
        """Start afresh on a connection that has yet to subscribe."""
        self._transport = transport
        self._phase = "listening"
        self._unechoed: set[str] = set()
        self._beaten: set[str] = set()
        self._ours: set[str] = set()
        self._hinted: set[str] = set()
        self._claimed: set[str] = set()
        self._asked_again = False
        self._inherited_ms: dict[str, int] = {}
        self._live_statuses: dict[str, bytes] = {}
        self._own_statuses: Counter[str] = Counter()

    async def listen(self, *, wary: bool) -> None:
        """With `wary`, a unit may be on its way back to the broker, so listen for longer."""
        await self._publish_all("asking")
        if not (self._suspicious() or self._since_ms or len(self._ours) == len(self._names)):
            await self._wait(self._suspicious, LISTEN_S if wary else GLANCE_S)
        if self._suspicious():
            await self._give_rivals_time()

    async def bid(self) -> None:
        while self._asked_again:
            await self._give_rivals_time()
        # This claim replaces the predecessor's, and so takes on its bound.
        for name, clear_ms in self._inherited_ms.items():
            self.cover(name, clear_ms)
        self._phase = "bidding"
        self._since_ms = self._since_ms or self._clock.now_ms()
        await self._publish_all("serving")
        self._phase = "serving"

    def cover(self, intersection: str, clear_ms: int) -> None:
        """Make the claim bound a grant, before that is sent."""
        if clear_ms > self._clear_ms[intersection]:
            spare_ms = max(_SPARE_MS, (clear_ms - self._clock.now_ms()) // 4)
            self._clear_ms[intersection] = clear_ms + spare_ms
            if self._phase != "listening":
                self._publish(intersection, "serving")
                self.covering = self._published

    def remind(self) -> None:
        """A broker whose queue is full drops messages, so do not wait for one echo for ever."""
        if self.confirmed < self.covering:
            self._publish(self._names[0], "serving")

    def restate(self, clear_ms: Mapping[str, int], state: _State) -> None:
        """Publish every claim anew, with these bounds."""
        for name in self._names:
            self._clear_ms[name] = clear_ms.get(name, 0)
            self._publish(name, state)
        if state == "stopped":
            self._transport = None

    def concede(self) -> None:
        """Tell the winner what we may have granted, and leave its retained claim alone."""
        if self._since_ms:
            for name in self._names:
                self._publish(name, "stopped", retain=False)

    def expect_status(self, intersection: str) -> None:
        """Note a status of our own, which the broker will send back."""
        self._own_statuses[intersection] += 1

    def hear_status(self, intersection: str, message: Message) -> None:
        if not message.retain and self._own_statuses[intersection]:
            self._own_statuses[intersection] -= 1
            return
        if online_status(message) is None:
            return
        if message.retain:
            self._hinted.add(intersection)
        elif self._phase == "listening":
            # A bridge replays a dead unit's last status as if it were new, so it takes two.
            self._claimed.add(intersection)
            if self._live_statuses.setdefault(intersection, message.payload) != message.payload:
                raise Taken(f"the intersection {intersection!r} is being served by another unit")
        else:
            self._publish(intersection, "serving")

    def hear_claim(self, intersection: str, message: Message) -> int:
        """When another unit's grants will have passed, or 0. Raises Taken if we must give way."""
        try:
            claim = msgspec.json.decode(message.payload[:MAX_PAYLOAD_BYTES], type=LeaseClaim)
        except (ValueError, RecursionError, msgspec.DecodeError):
            return 0
        if claim.unit == self._unit:
            if message.retain:
                self._ours.add(intersection)
            elif claim.run == self._run:
                if claim.number > self._echoes_from:
                    self._unechoed.discard(intersection)
                self.confirmed = max(self.confirmed, claim.number)
            return 0
        if message.retain:
            self._hear_retained(intersection, claim)
        elif claim.state == "serving":
            self._hear_rival(intersection, claim)
        elif claim.state == "asking":
            if self._phase != "listening":
                self._publish(intersection, "serving", to=claim.run)
            return 0
        now_ms = self._clock.now_ms()
        clear_ms = min(now_ms + claim.clear_at - claim.now, claim.clear_at + MAX_SKEW_MS)
        if clear_ms <= now_ms:
            return 0
        self._inherited_ms[intersection] = max(self._inherited_ms.get(intersection, 0), clear_ms)
        return clear_ms

    def _hear_retained(self, intersection: str, claim: LeaseClaim) -> None:
        if claim.state == "serving":
            self._claimed.add(intersection)
            # Two units of one account throw each other off the broker, and never hear each other.
            before = self._retained_before.setdefault(intersection, claim)
            if not self._since_ms and before.run == claim.run and before != claim:
                raise _taken(intersection, claim)

    def _hear_rival(self, intersection: str, claim: LeaseClaim) -> None:
        # A bridge replays the claims of dead units, so only an answer shows that a rival lives.
        answers = claim.to == self._run
        if self._phase == "listening":
            wins = answers
        elif intersection in self._unechoed and claim.run not in self._beaten:
            wins = True
        else:
            wins = answers and (claim.since, claim.run) < (self._since_ms, self._run)
        if wins:
            raise _taken(intersection, claim)
        if self._phase == "listening":
            self._claimed.add(intersection)
            self._asked_again = True
            self._publish(intersection, "asking", retain=False)
            return
        if self._phase == "bidding":
            self._beaten.add(claim.run)
        self._publish(intersection, "serving", to=claim.run)

    def _suspicious(self) -> bool:
        return bool(self._claimed or self._hinted - self._ours)

    async def _give_rivals_time(self) -> None:
        self._asked_again = False
        await self._wait(lambda: False, LISTEN_S)

    async def _wait(self, condition: Callable[[], bool], at_most_s: float) -> None:
        assert self._transport is not None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(at_most_s):
                await self._transport.until(condition)

    async def _publish_all(self, state: _State) -> None:
        """Publish for every intersection, and wait until the broker has sent it all back."""
        self._unechoed, self._echoes_from = set(self._names), self._published
        for name in self._names:
            self._publish(name, state, retain=state == "serving")
        while missing := len(self._unechoed):
            await self._wait(lambda: not self._unechoed, ANSWER_S)
            if len(self._unechoed) == missing:
                raise RunError(
                    f"the broker does not pass on {claim_topic(min(self._unechoed))}; "
                    "the unit's account must be allowed to write and read that topic, "
                    "and on RabbitMQ a name must hold no '.' or '*'"
                )

    def _publish(
        self, intersection: str, state: _State, *, to: str | None = None, retain: bool = True
    ) -> None:
        if self._transport is not None:
            times = (self._clock.now_ms(), self._since_ms, self._clear_ms[intersection])
            self._published += 1
            names = (self._unit, self._run, self._published, self._where)
            claim = LeaseClaim(CLAIM_VERSION, state, *names, *times, to)
            self._transport.send(
                Message(claim_topic(intersection), msgspec.json.encode(claim), retain)
            )


def _taken(intersection: str, claim: LeaseClaim) -> Taken:
    return Taken(
        f"the intersection {intersection!r} is being served by another unit ({claim.where[:100]})"
    )
