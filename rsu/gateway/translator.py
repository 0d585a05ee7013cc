"""The gateway as a state machine with no I/O and no clock: messages and times in, messages out."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from rsu.gateway import uper, vanetza
from rsu.gateway.arrival import Wish, sent_at_ms, wish_of
from rsu.gateway.lights import Broadcast, Detector, Lights
from rsu.gateway.messages import (
    CANCELLATION,
    CYCLIST_ROLE,
    CYCLIST_TYPE,
    Answer,
    Beacon,
    Package,
    Refusal,
    Srm,
    Undecodable,
)
from rsu.gateway.obstacles import Obstacles
from rsu.gateway.options import Options
from rsu.gateway.order import MAX_IN_LANE, InLane, arrange
from rsu.gateway.placing import place
from rsu.gateway.proxy import COMMITTED_MS, Proxy
from rsu.gateway.tally import Counts, Notes, count
from rsu.gateway.times import beacon_time_ms, to_unix_ms
from rsu.gateway.tracks import Track, Tracks
from rsu.logs.announced import Announced
from rsu.protocol import Message, allocation_topic, parse_topic, status_topic
from rsu.protocol.clock import UnitClock
from rsu.protocol.topics import heads_topic, held_topic
from rsu.settings import Settings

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
            *([heads_topic(name), held_topic(name)] if options.lanes.groups else []),
        ]
        self._radio_topics = options.radio_topics
        self._announced, self._clock = Announced(), UnitClock()
        self._started_ms, self._lead_ms = now_ms, 0
        self._proxies: dict[str, Proxy] = {}
        self._tracks = Tracks(options.lanes, options.max_stations)
        # Those that have asked for each lane, and the vehicles in it that go by the lights.
        self._queues: dict[int, dict[Proxy, None]] = defaultdict(dict)
        self._unasking: dict[int, list[InLane]] = {}
        self._tickets = itertools.count()
        self._lights, self._detector = Lights(options.lanes), Detector(options)
        self._broadcast = Broadcast(options, self._lights) if options.broadcast else None
        self._obstacles = Obstacles(name, options.lanes, self._clock, now_ms)
        self._settings: Settings | None = None
        self._sequence_number = 0
        # Told of a vehicle each time that it has said where it is.
        self.on_track: Callable[[Track], None] = lambda track: None

    @property
    def remembered(self) -> tuple[int, int]:
        """How many stations that asked, and how many that said where they are."""
        return len(self._proxies), len(self._tracks)

    def track(self, sender: str) -> Track | None:
        return self._tracks.get(sender)

    def receive(self, message: Message, now_ms: int) -> list[Message]:
        if message.topic in self._radio_topics:
            return self._from_radio(message, now_ms)
        topic = parse_topic(message.topic)
        if topic is None or topic.intersection != self.options.intersection:
            return []
        if topic.kind == "status" and (name := self._announced.hear(message)) is not None:
            settings = self._settings = self._announced.settings(name)
            self._clock.tick_ms, self._clock.lead_ms = settings.tick_ms, settings.lead_ms
            self._clock.margin_ms = settings.clock_margin_ms
        elif message.retain:
            pass
        elif topic.kind == "heads":
            self._lights.hear_heads(message, now_ms)
        elif topic.kind == "held":
            self._lights.hear_held(message)
        elif topic.kind == "allocation":
            if (proxy := self._proxies.get(topic.vehicle)) is not None:
                return self._from_unit(topic.vehicle, proxy, message.payload, now_ms)
            if self._obstacles.receive(topic.vehicle, message.payload, now_ms):
                self._note_blocked(topic.vehicle, now_ms)
        return []

    def follow(self, lead_ms: int, now_ms: int) -> list[Message]:
        """When the system clock steps, no slot moves, so each has a new time to be told."""
        if lead_ms == self._lead_ms:
            return []
        self._lead_ms = lead_ms
        answers = [proxy.answer() for proxy in self._proxies.values()]
        return [self._tell(answer, now_ms) for answer in answers if answer and answer.slot]

    def advance(self, now_ms: int) -> list[Message]:
        """Resend, keep order, end the slots that have passed, and forget those that have gone."""
        self._tracks.forget(now_ms)
        messages = self._watch(now_ms) if self._tracks.matcher.has_shapes else []
        for lane in self._queues:
            messages += self._keep_order(lane, now_ms)
        for vehicle, proxy in list(self._proxies.items()):
            if now_ms >= proxy.forget_ms:
                del self._proxies[vehicle]
                proxy.wish = None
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
        if self._broadcast is not None:
            messages += self._broadcast.advance(now_ms, self._lead_ms)
            self.counts.spats = self._broadcast.spats
        return messages

    def _watch(self, now_ms: int) -> list[Message]:
        """Tell the lights who is coming, and the unit who stands in the junction."""
        tracks = [track for track in self._tracks if track.place is not None]
        lit, lanes, inside = self._lights.are_on(now_ms), self.options.lanes, []
        unasking: dict[int, list[InLane]] = {}
        for track in tracks:
            assert track.place is not None
            proxy = self._proxies.get(track.booked_as or "")
            head = lanes.lanes[track.place.lane].head
            if track.inside:
                by_lamp = head is not None and self._lights.keeps(head, now_ms)
                inside += [track] * (not by_lamp and not (proxy and proxy.covers(now_ms)))
            elif lit and track.is_fresh(now_ms) and not (proxy and proxy.wish):
                seen = track.place.distance_m, track.speed_mps, now_ms - track.made_ms
                unasking.setdefault(track.place.lane, []).append(InLane.since(*seen, None))
        self._unasking = unasking
        messages = self._detector.advance(tracks, now_ms)
        return messages + self._obstacles.advance(inside, now_ms)

    def _keep_order(self, lane: int, now_ms: int, asking: Proxy | None = None) -> list[Message]:
        queue, places = self._queues[lane], self._unasking.get(lane, [])[:MAX_IN_LANE]
        for proxy in list(queue):
            if proxy.wish is None or proxy.wish.placed.lane != lane:
                del queue[proxy]
            elif (found := InLane.of(proxy, now_ms)) is not None:
                places.append(found)
            else:
                proxy.may_join = True
        messages = []
        for proxy in arrange(places):
            told = proxy.answer()
            messages += proxy.give_way(now_ms)
            if (answer := proxy.answer()) is not None and answer != told and proxy is not asking:
                messages.append(self._tell(answer, now_ms))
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
            messages = self._locate(heard, now_ms)
            # Cancellations first, since one message may end a request and make the next.
            for package in sorted(asked, key=lambda p: p.request.request_type != CANCELLATION):
                messages += self._request(heard, package, now_ms)
            return messages
        if not isinstance(heard, Beacon):
            self.counts.other_messages += 1
            return []
        self.counts.cams += heard.kind == "cam"
        self.counts.bsms += heard.kind == "bsm"
        made_ms = beacon_time_ms(heard.kind, heard.stamp, now_ms + self._lead_ms) - self._lead_ms
        track, messages = self._follow(heard, made_ms, now_ms)
        self.counts.matched += track is not None and track.place is not None and not track.inside
        return messages

    def _locate(self, srm: Srm, now_ms: int) -> list[Message]:
        """A request's position counts too. A plan's speed is not its present one."""
        speed_mps = None if self.options.arrival == "planned" else srm.speed_mps
        beacon = Beacon("request", srm.sender, None, srm.position, speed_mps, None, srm.heading_deg)
        beacon = beacon._replace(station_type=CYCLIST_TYPE) if srm.role == CYCLIST_ROLE else beacon
        made_ms = sent_at_ms(srm, now_ms + self._lead_ms) - self._lead_ms
        return self._follow(beacon, made_ms, now_ms)[1]

    def _follow(
        self, beacon: Beacon, made_ms: int, now_ms: int
    ) -> tuple[Track | None, list[Message]]:
        changes = self._tracks.renamed
        track = self._tracks.hear(beacon, made_ms, now_ms)
        self.counts.pseudonym_changes = self._tracks.renamed
        if track is None:
            return None, []
        self._obstacles.follow(track)
        self.on_track(track)
        proxy = self._proxies.get(track.booked_as or track.sender)
        if proxy is None:
            return track, []
        proxy.track, track.booked_as = track, track.booked_as or track.sender
        if (
            self._tracks.renamed >= changes
            or not proxy.wish
            or proxy.wish.srm.sender == track.sender
        ):
            return track, []
        # Another vehicle was taken for this one under a new name, and was told of its slot.
        wrong = Answer(proxy.wish.srm, proxy.wish.package, "processing")
        proxy.restore(track.sender)
        return track, [self._tell(wrong, now_ms)]

    def _decode(self, message: Message) -> Srm | Beacon | None:
        uper_in, requests, *_ = self._radio_topics
        if message.topic == uper_in:
            return uper.decode(message.payload)
        if message.topic == requests:
            return vanetza.decode_request(message.payload)
        return vanetza.decode_cam(message.payload)

    def _request(self, srm: Srm, package: Package, now_ms: int) -> list[Message]:
        self.counts.requests += 1
        vehicle, track = srm.body.requestor.id.vehicle, self._tracks.get(srm.sender)
        if vehicle not in self._proxies and track and track.booked_as in self._proxies:
            # A new pseudonym keeps the slot of the old one.
            renamed = self._proxies[track.booked_as].sender != srm.sender
            vehicle = track.booked_as if renamed else vehicle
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
            wish = self._wish(srm, package, proxy, track, now_ms)
            proxy = proxy or self._admit(vehicle, wish, sent_ms, now_ms)
            proxy.track = track or proxy.track
            if track is not None:
                track.booked_as = vehicle
            proxy.wish_for(wish, now_ms)
        except Refusal as refusal:
            if proxy is not None and (proxy.wish is None or proxy.wish.srm is not srm):
                proxy.drop_unbooked()
            count(self.counts.rejected, refusal.reason)
            self.notes.add(refusal.reason, f"{vehicle} rejected: {refusal}", now_ms)
            return [self._tell(Answer(srm, package, "rejected"), now_ms)]
        self.counts.corrected += wish.placed.corrected
        messages = self._join(proxy, now_ms) + proxy.ask(now_ms)
        # The slot that this request repeats may have ended at this very moment.
        answer = proxy.answer() or Answer(srm, package, "rejected")
        if answer.status == "rejected":
            rejection = proxy.rejection
            count(self.counts.rejected, "slot_passed" if rejection is None else rejection.reason)
        self.counts.granted += answer.status == "granted"
        self.counts.processing += answer.status == "processing"
        return [*messages, self._tell(answer, now_ms)]

    def _join(self, proxy: Proxy, now_ms: int) -> list[Message]:
        """Find its place in its lane, before it reports."""
        lane = None if proxy.wish is None else proxy.wish.placed.lane
        if lane is not None and proxy in self._queues[lane]:
            return []
        proxy.may_join = True
        if lane is None or len(self._queues[lane]) >= MAX_IN_LANE:
            return []
        self._queues[lane][proxy] = None
        return self._keep_order(lane, now_ms, proxy)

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

    def _wish(
        self, srm: Srm, package: Package, proxy: Proxy | None, track: Track | None, now_ms: int
    ) -> Wish:
        if package.request.request_type not in (1, 2):
            raise Refusal("unknown_type", "`requestType` must be 1 (new), 2 (update) or 3 (cancel)")
        if proxy is not None and proxy.wish is not None and proxy.wish.srm is srm:
            raise Refusal("second_request", "a vehicle gets one slot, for its first request")
        options, settings = self.options, self._settings
        track = track if track is not None and track.is_fresh(now_ms) else None
        cyclist = srm.role == CYCLIST_ROLE or (track is not None and track.cyclist)
        placed = place(package.request, track, options.lanes, self._tracks.matcher, cyclist=cyclist)
        wish = wish_of(srm, package, placed, track, options, now_ms, self._lead_ms)
        if wish.weight == 1 or settings is None:
            return wish
        if settings.policy != "rolling" or wish.weight > settings.max_weight:
            sentence = "--transit-weight counts only under --policy rolling, up to its --max-weight"
            self.notes.add("weight", sentence, now_ms, counted=False)
        return replace(wish, weight=min(wish.weight, settings.max_weight))

    def _admit(self, vehicle: str, wish: Wish, sent_ms: int | None, now_ms: int) -> Proxy:
        options = self.options
        if len(self._proxies) >= options.max_stations:
            raise Refusal("full", f"the gateway is at its limit of {options.max_stations} stations")
        rounding_ms = 1000 if options.arrival == "relative-s" else 0
        # A unit that limits a slot's length must be left room for the crossing itself.
        longest_ms = self._settings.max_slot_ms if self._settings else 0
        proxy = self._proxies[vehicle] = Proxy(
            options.intersection,
            vehicle,
            now_ms,
            self._clock,
            tag=self._started_ms,
            late_ms=options.tolerance_ms,
            slack_ms=options.tolerance_ms + rounding_ms,
            max_hold_ms=min(options.max_hold_ms, longest_ms // 2 or options.max_hold_ms),
            tickets=self._tickets,
        )
        proxy.sent_ms, proxy.sender = sent_ms, wish.srm.sender
        imminent = wish.earliest_ms <= now_ms + COMMITTED_MS + options.tolerance_ms
        if imminent and now_ms < self._started_ms + _INHERITED_MS:
            proxy.inquire(now_ms)
        return proxy

    def _from_unit(self, vehicle: str, proxy: Proxy, payload: bytes, now_ms: int) -> list[Message]:
        told, before = proxy.answer(), proxy.booking.answer
        messages = proxy.receive(payload, now_ms)
        if (allocation := proxy.booking.answer) is not None and allocation is not before:
            self.counts.slots += allocation.status == "granted" and allocation.sooner is None
            if allocation.status == "blocked":
                self._note_blocked(vehicle, now_ms)
            elif allocation.start and proxy.wish and proxy.wish.emergency > allocation.emergency:
                sentence = f"{vehicle} got no priority: the unit needs --emergency 'v2x-*'"
                self.notes.add("emergency", sentence, now_ms)
            elif allocation.status == "rejected":
                reason = count(self.counts.unit_rejections, allocation.reason)
                sentence = f"{vehicle} rejected by the unit: {allocation.detail}"
                if reason == "unknown_movement":
                    sentence += "; the gateway needs a lane file for this layout (--lanes)"
                if reason != "closed" or not self._lights.are_on(now_ms):
                    self.notes.add(f"unit {reason}", sentence, now_ms)
        if (answer := proxy.answer()) is not None and answer != told:
            messages.append(self._tell(answer, now_ms))
        return messages

    def _note_blocked(self, vehicle: str, now_ms: int) -> None:
        self.counts.blocked += 1
        sentence = f"{vehicle} stands in the junction, which is blocked until it is seen to leave"
        self.notes.add("blocked", sentence, now_ms)

    def _tell(self, answer: Answer, now_ms: int) -> Message:
        number = self._sequence_number = (self._sequence_number + 1) % 128
        now_ms += self._lead_ms
        if answer.slot is not None:
            start_ms, end_ms = answer.slot
            answer = replace(answer, slot=(start_ms + self._lead_ms, end_ms + self._lead_ms))
        if answer.srm.standard == "vanetza":
            return Message(self.options.to_vanetza("ssem"), vanetza.encode(answer, number, now_ms))
        payload = uper.encode(answer, number, self.options.station_id, now_ms)
        return Message(self.options.uper_out, payload)
