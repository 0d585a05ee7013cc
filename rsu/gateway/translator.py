"""The gateway as a state machine with no I/O and no clock: messages and times in, messages out."""

from collections import OrderedDict
from dataclasses import replace

from rsu.gateway import uper, vanetza
from rsu.gateway.arrival import FRESH_MS, Wish, wish_of
from rsu.gateway.messages import CANCELLATION, Answer, Cam, Package, Refusal, Srm, Undecodable
from rsu.gateway.options import Options
from rsu.gateway.proxy import COMMITTED_MS, Proxy
from rsu.gateway.tally import Counts, Notes, count
from rsu.gateway.times import cam_time_ms, to_unix_ms
from rsu.logs.announced import Announced
from rsu.protocol import Message, allocation_topic, parse_topic, status_topic
from rsu.protocol.clock import UnitClock

ADVANCE_EVERY_MS = 100

# For this long after its start, a gateway allows for slots that an earlier one booked.
_INHERITED_MS = 600_000
# A request stamped up to this much before the last was overtaken. Further back, a clock was set.
_OVERTAKEN_MS = 5000
_PATIENCE_MS = 3000


class Translator:
    """Call `receive` with each message on `subscriptions`, and `advance` every ADVANCE_EVERY_MS.

    Send what they return. No message can make them raise. `now_ms` is a steady clock. The stations'
    times are on the system clock: call `follow` with how far that is ahead.
    """

    def __init__(self, options: Options, now_ms: int) -> None:
        self.options = options
        self.counts = Counts()
        self.notes = Notes()
        name = options.intersection
        self.subscriptions = [
            *options.radio_topics,
            status_topic(name),
            allocation_topic(name, "+"),
        ]
        self._announced, self._clock = Announced(), UnitClock()
        self._started_ms, self._lead_ms = now_ms, 0
        self._proxies: dict[str, Proxy] = {}
        # By station, the longest unheard first: when its latest CAM was made, and that CAM.
        self._cams: OrderedDict[int, tuple[int, Cam]] = OrderedDict()
        self._sequence_number = 0

    @property
    def remembered(self) -> tuple[int, int]:
        """How many stations, and how many CAMs."""
        return len(self._proxies), len(self._cams)

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        if message.topic in self.options.radio_topics:
            return self._from_radio(message, now_ms)
        if message.topic == status_topic(self.options.intersection):
            if (name := self._announced.hear(message)) is not None:
                settings, clock = self._announced.settings(name), self._clock
                clock.tick_ms, clock.lead_ms = settings.tick_ms, settings.lead_ms
                clock.margin_ms = settings.clock_margin_ms
            return []
        topic = parse_topic(message.topic)
        if topic is None or topic[:2] != (self.options.intersection, "allocation"):
            return []
        if message.retain or (proxy := self._proxies.get(topic.vehicle)) is None:
            return []
        return self._from_unit(topic.vehicle, proxy, message.payload, now_ms)

    def follow(self, lead_ms: int, now_ms: int) -> list[Message]:
        """When the system clock steps, no slot moves, so each has a new time to be told."""
        if lead_ms == self._lead_ms:
            return []
        self._lead_ms = lead_ms
        self._cams.clear()
        answers = [proxy.answer() for proxy in self._proxies.values()]
        return [self._tell(answer, now_ms) for answer in answers if answer and answer.slot]

    def advance(self, now_ms: int) -> list[Message]:
        """Resend, end the slots that have passed, and forget the stations that have gone."""
        system_ms = now_ms + self._lead_ms
        while self._cams and system_ms - next(iter(self._cams.values()))[0] > FRESH_MS:
            self._cams.popitem(last=False)
        messages = []
        for vehicle, proxy in list(self._proxies.items()):
            if now_ms >= proxy.forget_ms:
                del self._proxies[vehicle]
                continue
            messages += proxy.advance(now_ms)
            if proxy.must_retell(now_ms) and (answer := proxy.answer()) is not None:
                messages.append(self._tell(answer, now_ms))
            if proxy.waited_ms(now_ms) > _PATIENCE_MS:
                self.notes.add(
                    "silent",
                    f"no unit answers for {self.options.intersection}: is `rsu serve` running "
                    "there, and may this account report?",
                    now_ms,
                    counted=False,
                )
        return messages

    def _from_radio(self, message: Message, now_ms: int) -> list[Message]:
        self.counts.messages += 1
        try:
            heard = None if message.retain else self._decode(message)
        except Undecodable as error:
            self.counts.undecodable += 1
            self.notes.add("undecodable", f"undecodable on {message.topic}: {error}", now_ms)
            return []
        if isinstance(heard, Srm) and (asked := heard.body.requests):
            # Cancellations first, since one message may end a request and make the next.
            packages = sorted(asked, key=lambda each: each.request.request_type != CANCELLATION)
            return [sent for each in packages for sent in self._request(heard, each, now_ms)]
        if isinstance(heard, Cam):
            self.counts.cams += 1
            made_ms = cam_time_ms(heard.generation_delta_ms, now_ms + self._lead_ms)
            self._cams[heard.station] = (made_ms, heard)
            self._cams.move_to_end(heard.station)
            if len(self._cams) > self.options.max_stations:
                self._cams.popitem(last=False)
        else:
            self.counts.other_messages += 1
        return []

    def _decode(self, message: Message) -> Srm | Cam | None:
        uper_in, requests, *_ = self.options.radio_topics
        if message.topic == uper_in:
            return uper.decode(message.payload)
        if message.topic == requests:
            return vanetza.decode_request(message.payload)
        return vanetza.decode_cam(message.payload)

    def _request(self, srm: Srm, package: Package, now_ms: int) -> list[Message]:
        self.counts.requests += 1
        vehicle = srm.body.requestor.id.vehicle
        proxy = self._proxies.get(vehicle)
        sent_ms = None
        if srm.body.time_stamp is not None:
            sent_ms = to_unix_ms(srm.body.time_stamp, srm.body.second, now_ms + self._lead_ms)
        if (reason := self._reason_to_ignore(proxy, package, sent_ms)) is not None:
            count(self.counts.ignored, reason)
            if reason == "other_junction":
                junction = package.request.id.id
                sentence = f"{vehicle} ignored: it asks for another junction, {junction}"
                self.notes.add(reason, sentence, now_ms)
            return []
        if proxy is not None:
            proxy.sent_ms = sent_ms
            if package.request.request_type == CANCELLATION:
                self.counts.cancelled += 1
                return proxy.cancel(now_ms)
        try:
            wish = self._wish(srm, package, proxy, now_ms)
            proxy = proxy or self._admit(vehicle, wish, sent_ms, now_ms)
            messages = proxy.ask(wish, now_ms)
        except Refusal as refusal:
            if proxy is not None and (proxy.wish is None or proxy.wish.srm is not srm):
                proxy.drop_unbooked()
            count(self.counts.rejected, refusal.reason)
            self.notes.add(refusal.reason, f"{vehicle} rejected: {refusal}", now_ms)
            return [self._tell(Answer(srm, package, "rejected"), now_ms)]
        # The slot that this request repeats may have ended at this very moment.
        answer = proxy.answer() or Answer(srm, package, "rejected")
        if answer.status == "rejected":
            rejection = proxy.rejection
            count(self.counts.rejected, "slot_passed" if rejection is None else rejection.reason)
        self.counts.granted += answer.status == "granted"
        self.counts.processing += answer.status == "processing"
        return [*messages, self._tell(answer, now_ms)]

    def _reason_to_ignore(
        self, proxy: Proxy | None, package: Package, sent_ms: int | None
    ) -> str | None:
        request = package.request
        live = None if proxy is None or proxy.wish is None else proxy.wish.package.request
        # With no id of its own, the gateway takes the first junction that a station asks for.
        if not self.options.lanes.serves(request.id) or (live and live.id.id != request.id.id):
            return "other_junction"
        last_ms = None if proxy is None else proxy.sent_ms
        if sent_ms is not None and last_ms is not None and 0 < last_ms - sent_ms <= _OVERTAKEN_MS:
            return "overtaken"
        if request.request_type == CANCELLATION and not (live and live.number == request.number):
            return "nothing_to_cancel"
        return None

    def _wish(self, srm: Srm, package: Package, proxy: Proxy | None, now_ms: int) -> Wish:
        if package.request.request_type not in (1, 2):
            raise Refusal("unknown_type", "`requestType` must be 1 (new), 2 (update) or 3 (cancel)")
        if proxy is not None and proxy.wish is not None and proxy.wish.srm is srm:
            raise Refusal("second_request", "a vehicle gets one slot, for its first request")
        number = srm.body.requestor.id.station if srm.station is None else srm.station
        cam = None if number is None else self._cams.get(number)
        options, lead_ms = self.options, self._lead_ms
        wish = wish_of(srm, package, cam, options.lanes, options.arrival, now_ms + lead_ms)
        return replace(
            wish, earliest_ms=wish.earliest_ms - lead_ms, desired_ms=wish.desired_ms - lead_ms
        )

    def _admit(self, vehicle: str, wish: Wish, sent_ms: int | None, now_ms: int) -> Proxy:
        options = self.options
        if len(self._proxies) >= options.max_stations:
            raise Refusal("full", f"the gateway is at its limit of {options.max_stations} stations")
        rounding_ms = 1000 if options.arrival == "relative-s" else 0
        proxy = self._proxies[vehicle] = Proxy(
            options.intersection,
            vehicle,
            now_ms,
            self._clock,
            tag=self._started_ms,
            late_ms=options.tolerance_ms,
            slack_ms=options.tolerance_ms + rounding_ms,
        )
        proxy.sent_ms = sent_ms
        imminent = wish.earliest_ms <= now_ms + COMMITTED_MS + options.tolerance_ms
        if imminent and now_ms < self._started_ms + _INHERITED_MS:
            proxy.inquire(now_ms)
        return proxy

    def _from_unit(self, vehicle: str, proxy: Proxy, payload: bytes, now_ms: int) -> list[Message]:
        told, before = proxy.answer(), proxy.booking.answer
        messages = proxy.receive(payload, now_ms)
        if (allocation := proxy.booking.answer) is not None and allocation is not before:
            self.counts.slots += allocation.status == "granted" and allocation.sooner is None
            if allocation.status == "rejected":
                reason = count(self.counts.unit_rejections, allocation.reason)
                sentence = f"{vehicle} rejected by the unit: {allocation.detail}"
                if reason == "unknown_movement":
                    sentence += "; the gateway needs a lane file for this layout (--lanes)"
                self.notes.add(f"unit {reason}", sentence, now_ms)
        if (answer := proxy.answer()) is not None and answer != told:
            messages.append(self._tell(answer, now_ms))
        return messages

    def _tell(self, answer: Answer, now_ms: int) -> Message:
        number = self._sequence_number = (self._sequence_number + 1) % 128
        now_ms += self._lead_ms
        if answer.slot is not None:
            start_ms, end_ms = answer.slot
            answer = replace(answer, slot=(start_ms + self._lead_ms, end_ms + self._lead_ms))
        if answer.srm.standard == "vanetza":
            return Message(self.options.vanetza_out, vanetza.encode(answer, number, now_ms))
        payload = uper.encode(answer, number, self.options.station_id, now_ms)
        return Message(self.options.uper_out, payload)
