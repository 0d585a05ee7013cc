"""The checker's front: messages in, violations out."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence

from rsu.protocol import Allocation, Message, PayloadError, Report, decode_status
from rsu.protocol.lights import Holding
from rsu.results import Verdict
from rsu.safety.findings import Violation
from rsu.safety.following import take_allocation, take_report
from rsu.safety.ground import (
    block,
    close,
    judge_revocations,
    leave_trace,
    take_command,
    take_result,
)
from rsu.safety.lights import take_aspects, take_held, take_hold
from rsu.safety.scene import Scene, Watched
from rsu.safety.spacing import Spacing, anywhere
from rsu.safety.watch import KEEP_MS, Watch
from rsu.settings import Settings

_LONGEST_TOPIC_BYTES = 65_535
# A unit that has slept for longer than this may rightly have dropped a waiting report as stale.
_OVERSLEPT_MS = 50_000
_TAKE_LIGHTS = {"hold": take_hold, "held": take_held, "heads": take_aspects}


class SafetyChecker:
    """Judges traffic by the safety rules, in memory that follows the vehicles present.

    Append `tap` to a unit's `taps`, and every rule is judged exactly. Or call `see` with each
    message seen from outside: there, messages may be out of order by `slack_ms`, and `from_start`
    says that no vehicle reported before the first of them.
    """

    def __init__(
        self, settings: Settings, *, slack_ms: int = 250, from_start: bool = False
    ) -> None:
        self._settings, self._spacing = settings, Spacing(settings)
        self._watch = Watch(slack_ms)
        if from_start:
            self._watch.since_ms = -math.inf
        self._scenes: dict[str, Scene] = {}
        # A heap of (decide_at, step, intersection, vehicle, seq), for those told to wait.
        self._deadlines: list[tuple[int, int, Scene, Watched, int | None]] = []

    @property
    def count(self) -> int:
        """How many violations there have been."""
        return self.by_rule.total()

    @property
    def verdict(self) -> Verdict:
        """`incomplete` if no rule was broken, but a grant could not be judged or may be missing."""
        if self.count:
            return "unsafe"
        return "incomplete" if self.unjudged or self.gaps else "safe"

    @property
    def gaps(self) -> int:
        """How often messages were missed."""
        return self._watch.findings.gaps

    @property
    def by_rule(self) -> Counter[str]:
        return self._watch.findings.by_rule

    @property
    def violations(self) -> list[Violation]:
        """The first 20."""
        return self._watch.findings.first

    @property
    def grants(self) -> int:
        return self._watch.findings.grants

    @property
    def unjudged(self) -> int:
        """Grants that are unreadable, or whose report was missed or names no known movement."""
        return self._watch.findings.unjudged

    @property
    def unanswered(self) -> int:
        """Vehicles seen from outside whose last message got no answer in over a minute.

        The unit may never have received it, so these are not violations.
        """
        return self._watch.findings.unanswered

    def tap(
        self, now_ms: int, message: Message | None, answers: Sequence[Message], whole: bool = True
    ) -> None:
        """One step of a unit: the message that came in, if any, and all that it sent.

        A step that is not `whole` may lack its last answers.
        """
        watch = self._watch
        watch.inside = True
        watch.steps += 1
        if message is None and all(answer.retain for answer in answers):
            # A status tells the driver's time, which the unit's own may lag.
            for answer in answers:
                self._route(answer)
            return
        while watch.awaited and watch.awaited[0][0] <= now_ms:
            _, _, scene, vehicle, slot = heapq.heappop(watch.awaited)
            if vehicle.slot is slot:
                block(watch, scene, vehicle, vehicle, silent=True)
        watch.pass_time(now_ms)
        levels = [] if message is None or message.retain else message.topic.split("/")
        if message is not None and len(levels) == 4 and levels[::2] == ["v2i", "report"]:
            self._exchange(self._scene(levels[1]), levels[3], message.payload, answers, whole)
        elif message is not None and levels[2:] in (["hold"], ["heads"]):
            for each in (message, *answers):
                self._route(each)
        else:
            for answer in answers:
                self._route(answer)
        if whole and watch.newly_shut:
            judge_revocations(watch)
        if whole and self._deadlines and self._deadlines[0][0] < now_ms:
            self._judge_deadlines(now_ms)

    def see(self, now_ms: int, message: Message) -> None:
        """One message on any topic, at the observer's time."""
        if self._watch.since_ms is None:
            self._watch.since_ms = now_ms
        self._watch.pass_time(now_ms)
        # A retained message is of unknown age, and a unit ignores a retained report.
        if not message.retain:
            self._route(message)

    def interrupt(self) -> None:
        """Messages were missed, so any grant may have been given up: begin afresh."""
        self._watch.findings.gaps += 1
        self._watch.forget_all()
        for name, old in self._scenes.items():
            if old.served or old.vehicles or old.since_ms is not None:
                self._scenes[name] = Scene(name, old.settings, old.spacing)

    def configure(self, intersection: str, settings: Settings) -> None:
        """Judge this intersection by other settings from here on."""
        old = self._scenes.get(intersection)
        if old is None:
            self._scenes[intersection] = Scene(intersection, settings, Spacing(settings))
        elif _ground(old.settings) == _ground(settings):
            old.settings = settings
        else:
            old.change(settings)
            old.since_ms = self._watch.now_ms if old.vehicles else old.since_ms

    def assume(self, report: Report, answer: Allocation, place: int | None, until_ms: int) -> None:
        """Take as given what a unit kept over a restart, and will remember `until_ms`.

        `place` orders a lane's vehicles. With None, the slot is of another layout, and may be
        anywhere in this one.
        """
        scene = self._scene(answer.intersection)
        if answer.vehicle in scene.vehicles:
            return
        vehicle = self._watch.vehicle(scene, answer.vehicle)
        vehicle.seq, vehicle.report, vehicle.answer = report.seq, report, answer
        vehicle.keep_ms, vehicle.changed_ms = until_ms + KEEP_MS, until_ms - KEEP_MS
        shape = scene.spacing.shape(report)
        vehicle.end_ms = answer.end or 0
        if place is None or shape is None:
            if answer.start is not None:
                scene.add(vehicle, answer.start, anywhere(vehicle.end_ms - answer.start))
            return
        if answer.status not in ("pending", "granted"):
            return
        vehicle.lane, vehicle.holds_place_ms = shape.lane, answer.start or report.earliest or 0
        vehicle.joined_from = vehicle.joined_by = place - 2**62
        if answer.start is not None:
            scene.add(vehicle, answer.start, shape)
            self._watch.await_done(scene, vehicle)

    def assume_ground(
        self,
        intersection: str,
        name: str,
        report: Report | None,
        span_ms: tuple[int, int],
        state: str,
    ) -> None:
        """Likewise the ground of a slot that is revoked, in use, overdue or blocked.

        Give it after the vehicles. With no `report`, it is of another layout.
        """
        watch, scene, (start_ms, end_ms) = self._watch, self._scene(intersection), span_ms
        vehicle = scene.vehicles.get(name) or watch.vehicle(scene, name)
        vehicle.keep_ms = max(vehicle.keep_ms, end_ms + KEEP_MS)
        shape = (report and scene.spacing.shape(report)) or anywhere(end_ms - start_ms)
        if state in ("revoked", "overdue"):
            vehicle.end_ms, vehicle.revoked, on = end_ms, True, vehicle
            scene.remove(vehicle)
            scene.add(vehicle, start_ms, shape)
        else:
            on = leave_trace(watch, scene, vehicle, start_ms, shape, end_ms)
        if state == "revoked":
            watch.await_done(scene, vehicle)
        elif state != "in_use":
            block(watch, scene, vehicle, on, silent=state == "overdue")

    def assume_closed(self, intersection: str, movement: str | None) -> None:
        close(self._watch, self._scene(intersection), movement)

    def assume_lights(
        self, intersection: str, holds: Sequence[Holding], occupied: Sequence[str]
    ) -> None:
        lamps = self._scene(intersection).lamps()
        lamps.holds |= {(hold.head, hold.start): hold for hold in holds}
        lamps.occupied |= dict.fromkeys(occupied, self._watch.now_ms)

    def assume_command(self, intersection: str, operator: str, seq: int, time_ms: int) -> None:
        self._scene(intersection).commands[operator] = (seq, time_ms)

    def count_only(self, wanted: Callable[[Violation], bool]) -> None:
        self._watch.findings.wanted = wanted

    def clock_offset_ms(self, intersection: str) -> int:
        """How far the unit's clock was ahead of the observer's, at its last status."""
        scene = self._scenes.get(intersection)
        return 0 if scene is None else scene.offset_ms

    def _exchange(
        self, scene: Scene, name: str, payload: bytes, answers: Sequence[Message], whole: bool
    ) -> None:
        """A report inside a unit, which must answer in the same step."""
        watch = self._watch
        seq = take_report(watch, scene, name, payload)
        topic, reply = f"v2i/{scene.name}/allocation/{name}", None
        for answer in answers:
            if answer.topic == topic:
                scene.served = True
                reply = take_allocation(watch, scene, name, answer.payload)
            else:
                self._route(answer)
        if reply is None:
            possible = len(topic.encode(errors="replace")) <= _LONGEST_TOPIC_BYTES
            if whole and scene.served and possible:
                watch.flag("answer", scene, name, "got no answer to a report")
        elif reply.seq is None:
            if reply.status != "rejected":
                watch.flag("answer", scene, name, f"was told {reply.status} with no `seq`")
        elif reply.seq != (vehicle := scene.vehicles[name]).seq:
            if whole and seq is not None:
                what = f"got an answer to seq {reply.seq} when its newest was {vehicle.seq}"
                watch.flag("answer", scene, name, what)
        elif reply.decide_at is not None and not vehicle.repeated:
            entry = (reply.decide_at, watch.steps, scene, vehicle, reply.seq)
            heapq.heappush(self._deadlines, entry)

    def _judge_deadlines(self, now_ms: int) -> None:
        while self._deadlines and self._deadlines[0][0] < now_ms:
            due_ms, number, scene, vehicle, seq = heapq.heappop(self._deadlines)
            answer = vehicle.answer
            waits = answer is not None and answer.status == "pending" and answer.seq == seq
            if waits and answer and (later_ms := answer.decide_at or 0) > due_ms:
                heapq.heappush(self._deadlines, (later_ms, number, scene, vehicle, seq))
            elif waits and now_ms < due_ms + _OVERSLEPT_MS:
                what = f"still waits, {now_ms - due_ms} ms after its `decide_at`"
                self._watch.flag("answer", scene, vehicle.name, what)

    def _route(self, message: Message) -> None:
        levels = message.topic.split("/")
        if levels[0] != "v2i":
            return
        if len(levels) == 4 and levels[2] == "allocation":
            scene = self._scene(levels[1])
            scene.served = True
            take_allocation(self._watch, scene, levels[3], message.payload)
        elif len(levels) == 4 and levels[2] == "report":
            take_report(self._watch, self._scene(levels[1]), levels[3], message.payload)
        elif len(levels) == 4 and levels[2] == "command":
            take_command(self._watch, self._scene(levels[1]), message.payload)
        elif len(levels) == 4 and levels[2] == "result":
            take_result(self._watch, self._scene(levels[1]), levels[3], message.payload)
        elif len(levels) == 3 and (take := _TAKE_LIGHTS.get(levels[2])):
            take(self._watch, self._scene(levels[1]), message.payload)
        elif len(levels) == 3 and levels[2] == "status":
            self._take_status(self._scene(levels[1]), message.payload)

    def _take_status(self, scene: Scene, payload: bytes) -> None:
        scene.served = True
        if self._watch.inside:
            return
        try:
            status = decode_status(payload)
        except PayloadError:
            return
        if not status.online:
            # A crash loses the places in a lane that no grant had stored.
            for vehicle in scene.vehicles.values():
                if vehicle.slot is None:
                    vehicle.joined_from, vehicle.joined_by, vehicle.left = (
                        -math.inf,
                        math.inf,
                        False,
                    )
        elif status.now is not None and abs(status.now) < 2**50:
            if scene.clock_ms is None:
                # Until now our own clock stood in for the unit's.
                for vehicle in scene.vehicles.values():
                    vehicle.granted_after_ms = -math.inf
            scene.clock_ms, scene.offset_ms = status.now, status.now - self._watch.now_ms
            if not status.closed:  # Whatever opened it again was missed.
                scene.closed, scene.bars = {}, {}

    def _scene(self, name: str) -> Scene:
        if (scene := self._scenes.get(name)) is None:
            scene = self._scenes[name] = Scene(name, self._settings, self._spacing)
        return scene


def _ground(settings: Settings) -> tuple[object, ...]:
    return settings.layout, settings.tick_ms, settings.crossing_ms
