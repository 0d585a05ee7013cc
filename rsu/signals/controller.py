"""The controller's front: bytes and times in, bytes out."""

import math
from collections import deque

from rsu.errors import InputError
from rsu.heads import Heads
from rsu.layout import Layout
from rsu.protocol import Encoding, Message, PayloadError, check_name, encode, parse_topic
from rsu.protocol.clock import PROBE_TAGS
from rsu.protocol.codec import decode_detection, decode_held, online_status
from rsu.protocol.lights import Aspects, Cut, Detection, Held, Wish
from rsu.protocol.topics import heads_topic, hold_topic
from rsu.signals.chooser import Chooser
from rsu.signals.detectors import Detectors
from rsu.signals.greens import Greens
from rsu.signals.needs import Needs
from rsu.signals.occupied import Occupied
from rsu.signals.polls import Polls
from rsu.signals.timing import STEP_MS, Timing

MAX_HEADS = 64
# So that a poll can name every head as occupied.
MAX_NAMES_BYTES = 3000

_IDLE_MS = 900
_STUCK_MS = 60_000
_REFUSALS_MS = 10_000
_STAND_BY_MS = 2000
_LONG_AGO = -(2**62)


class Controller:
    """The lights of one intersection.

    Call `receive` with each message on `held`, `detection/+` and `status`, and `advance` at
    `wake_at_ms`; send what they return. Its clock need not be the unit's, but is never set.
    `aspects` is what it last told the lamps.

    With `takes_over`, another controller may run or have run: this one listens first, and shows
    red until any lease must have run out. `tag`, below 1024, tells its polls from another's.
    """

    def __init__(
        self,
        layout: Layout,
        intersection: str,
        timing: Timing | None = None,
        *,
        takes_over: bool = False,
        tag: int = 0,
        encoding: Encoding = "msgpack",
    ) -> None:
        self.heads, self.timing = Heads(layout), timing or Timing()
        self.intersection = check_name(intersection, "intersection")
        if not self.heads.names:
            raise InputError(f"the layout {layout.name!r} has no lanes, so it can have no lights")
        names_bytes = len(encode(dict.fromkeys(self.heads.names, 0), "json"))
        if len(self.heads.names) > MAX_HEADS or names_bytes > MAX_NAMES_BYTES:
            raise InputError(
                f"a controller runs at most {MAX_HEADS} heads, with {MAX_NAMES_BYTES} bytes of "
                f"names; the layout has {len(self.heads.names)}, with {names_bytes}"
            )
        self.aspects = Aspects(0)
        self.wake_at_ms: int | None = None
        self._takes_over, self._tag, self._encoding = takes_over, tag % PROBE_TAGS, encoding
        self._detectors = Detectors(self.heads.of_lane, self.timing.silent_ms)
        self._digest = layout.digest()
        self._now_ms = self._stepped_ms = self._polled_ms = self._shown_ms = _LONG_AGO
        self._began_ms: int | None = None
        self._resume_ms = self._refused_ms = _LONG_AGO
        self._wrong_layout = self._stopping = self._wanted = False
        self._notes: deque[str] = deque(maxlen=64)
        self._noted: dict[str, str] = {}
        self._forget()

    @property
    def occupied(self) -> tuple[str, ...]:
        """The heads whose users may still be in the junction."""
        return self._occupied.heads

    @property
    def is_busy(self) -> bool:
        """Whether it holds ground that it may yet give back to the unit."""
        held = self._polls.held
        holding = held is not None and (held.holds or held.occupied or not self._polls.settled)
        return bool(holding or self.occupied) and self._polls.alive(self._now_ms)

    def stop(self) -> None:
        """End each green as soon as it may, and start no more. Go on while it `is_busy`."""
        self._stopping = True

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        """Nothing in a message can raise. One that is wrong changes nothing, and gets a note."""
        now_ms, topic = self._pass_time(now_ms), parse_topic(message.topic)
        if topic is None or topic.intersection != self.intersection:
            return []
        try:
            if topic.kind == "status":
                self._hear_status(message)
            elif topic.kind == "held" and not message.retain:
                return self._hear_unit(decode_held(message.payload), now_ms)
            elif topic.kind == "detection" and not message.retain:
                return self.detect(topic.vehicle, decode_detection(message.payload), now_ms)
        except PayloadError as error:
            self._refuse(topic.kind, topic.vehicle, error)
        return []

    def detect(self, detector: str, detection: Detection, now_ms: int) -> list[Message]:
        """As `receive`, for a detection that is at hand."""
        now_ms = self._pass_time(now_ms)
        try:
            self._detectors.hear(detector, detection, now_ms)
        except PayloadError as error:
            self._refuse("detection", detector, error)
        return self._step(now_ms) if now_ms >= self._stepped_ms + STEP_MS * 2 // 3 else []

    def advance(self, now_ms: int) -> list[Message]:
        now_ms = self._pass_time(now_ms)
        return self._step(now_ms) if now_ms >= (self.wake_at_ms or now_ms) else []

    def take_notes(self) -> list[str]:
        """What an operator should hear of since the last call, a sentence each."""
        notes = list(self._notes)
        self._notes.clear()
        return notes

    def _forget(self) -> None:
        timing = self.timing
        self._greens = greens = Greens(self.heads, timing)
        # Half of the longest wait may go to slots, and the rest to other heads.
        wait_ms = min(timing.max_wait_ms, timing.max_walk_wait_ms if greens.walks else math.inf)
        self._polls = Polls(self._tag, timing.silent_ms, int(wait_ms) // 2, self._encoding)
        self._needs, self._occupied = Needs(self.heads, greens), Occupied(self.heads, greens)
        self._chooser = Chooser(self.heads, greens, self.timing)

    def _start_again(self, now_ms: int) -> None:
        if self._polls.held is not None:
            self._forget()
        self._takes_over, self._resume_ms = True, now_ms + _STAND_BY_MS + self._tag

    def _pass_time(self, now_ms: int) -> int:
        self._now_ms = now_ms = max(now_ms, self._now_ms)
        if self._began_ms is None:
            self._began_ms = self.wake_at_ms = now_ms
            if self._takes_over:
                self._resume_ms = now_ms + _IDLE_MS + STEP_MS
        return now_ms

    def _note(self, subject: str, text: str, *, all_well: str = "") -> None:
        """Say it if it is news. An empty `text` means that all is well."""
        if self._noted.get(subject, "") != text:
            self._noted[subject] = text
            if text or all_well:
                self._notes.append(text or all_well)

    def _refuse(self, kind: str, sender: str, error: PayloadError) -> None:
        """One note in a while, however many senders take turns at being wrong."""
        if self._now_ms >= self._refused_ms + _REFUSALS_MS:
            self._refused_ms = self._now_ms
            topic = f"{kind}/{sender[:128]}" if sender else kind
            self._notes.append(f"a message on `{topic}` was refused: {error.detail}")

    def _hear_status(self, message: Message) -> None:
        if (status := online_status(message)) is not None:
            self._wrong_layout = status.layout_digest not in (None, self._digest)
            text = f"the unit has another layout ({status.layout!r}), so all heads stay red"
            self._note("layout", text * self._wrong_layout)

    def _hear_unit(self, held: Held, now_ms: int) -> list[Message]:
        polls, greens = self._polls, self._greens
        named = {*held.occupied, *(hold.head for hold in held.holds)}
        if unknown := named.difference(self.heads.names):
            raise PayloadError("invalid", f"the layout has no head {min(unknown)!r}")
        if held.error is not None:
            self._note("error", f"the unit refused a poll: {held.error[:300]!r}")
            return []
        first, news = polls.held is None, polls.hear(held, now_ms)
        if news == "foreign":
            self._note("rival", "another controller is running; standing by")
        elif news == "clock_set":
            self._notes.append("the unit's clock was set; starting again")
        if news != "fresh":
            if news != "stale":
                self._start_again(now_ms)
            return []
        if first:
            self._note("rival", "", all_well="taking over")
            greens.inherit(held, unknown_past=self._takes_over)
            if greens.quiet_ms > held.now:
                red_ms = max(greens.free_ms.values()) - held.now
                self._notes.append(
                    f"red for {red_ms / 1000:.0f} s, until any earlier green is over"
                )
            self._occupied.inherit(held.occupied, held.now)
        greens.follow(held, polls.cutting)
        self._chooser.follow(held)
        return self._show(now_ms) if self._light(now_ms) else []

    def _light(self, now_ms: int) -> bool:
        unit_ms = now_ms + self._polls.clock.offset_ms
        return not (self._wrong_layout or self._stopping) and self._greens.light(unit_ms)

    def _step(self, now_ms: int) -> list[Message]:
        self._stepped_ms, self.wake_at_ms = now_ms, now_ms + STEP_MS
        if now_ms < self._resume_ms:
            return []
        polls, greens = self._polls, self._greens
        wishes, cuts = self._decide(now_ms)
        busy = greens.turns or self._occupied.heads or not polls.alive(now_ms) or self._wanted
        messages = []
        if busy or now_ms >= self._polled_ms + min(_IDLE_MS, self.timing.silent_ms // 3):
            self._polled_ms = now_ms
            poll = polls.ask(now_ms, wishes, cuts, self._occupied.heads)
            messages.append(Message(hold_topic(self.intersection), poll))
        if polls.held is not None and (greens.turns or now_ms >= self._shown_ms + _IDLE_MS):
            messages = self._show(now_ms) + messages
        return messages

    def _decide(self, now_ms: int) -> tuple[list[Wish], list[Cut]]:
        polls, greens, held = self._polls, self._greens, self._polls.held
        assert self._began_ms is not None
        self._wanted = False
        alive, silent_ms = polls.alive(now_ms), self.timing.silent_ms
        if now_ms > max(self._began_ms, self._resume_ms) + silent_ms:
            text = "the unit does not answer, so all heads go to red" * (not alive)
            self._note("unit", text, all_well="the unit answers")
        if held is None:
            return [], []
        view, unit_ms = self._detectors.view(now_ms), now_ms + polls.clock.offset_ms
        young = now_ms <= self._began_ms + silent_ms
        if not young:
            text = f"no detector watches {', '.join(sorted(view.blind))}: served in turn"
            self._note("blind", text * bool(view.blind), all_well="detectors watch every lane")
        pressed, self._detectors.pressed = self._detectors.pressed, set()
        seen = view._replace(blind=frozenset()) if young else view
        needs = {} if self._stopping else self._needs.of(seen, pressed, held, unit_ms)
        self._wanted = bool(needs)
        wishes, cuts = list[Wish](), list[Cut]()
        for turn in list(greens.running.values()):
            lapsed = turn.until_ms is not None and turn.until_ms <= unit_ms
            if lapsed or not alive or self._wrong_layout:
                greens.end(turn)
        if alive and not self._wrong_layout and (needs or greens.running):
            self._light(now_ms)
            wishes = self._chooser.choose(needs, held, unit_ms, polls.clock.round_trip_ms)
            if not polls.settled or unit_ms < greens.quiet_ms:
                wishes = []
            for cut, wish in greens.renewals(unit_ms) if polls.settled else ():
                cuts.append(cut)
                wishes.append(wish)
        self._occupied.update(view, unit_ms)
        stuck = ", ".join(self._occupied.longer_than(_STUCK_MS, unit_ms))
        text = f"somebody stands in the junction, or a detector is stuck: {stuck}"
        self._note("stuck", text * bool(stuck), all_well="nobody stands in the junction any more")
        return wishes, cuts + greens.cuts()

    def _show(self, now_ms: int) -> list[Message]:
        unit_ms = now_ms + self._polls.clock.offset_ms
        if unit_ms < self._greens.quiet_ms:
            return []
        stamp_ms = self._polls.stamp_ms(now_ms)
        # A lamp's time may lag, and it turns red at once for a lease that is left out.
        self.aspects = Aspects(stamp_ms, self._greens.leases(stamp_ms - self.timing.lease_ms))
        self._shown_ms = now_ms
        return [Message(heads_topic(self.intersection), encode(self.aspects, self._encoding))]
