"""The safety rules of docs/protocol.md, read a second time, and judged from the wire alone.

It shares no code with the unit or the checker. A broken rule is an AssertionError.
"""

import math
from dataclasses import dataclass

from tests.core.support import needed_ms

BEGINS_MS, PLACE_MS = 250, 10_000
UNKNOWN = (-math.inf, math.inf)


@dataclass
class Ground:
    """`state` is held, revoked, used, silent or blocked."""

    vehicle: str
    seq: int
    body: tuple
    start: int
    hold: int
    end: int
    default_ms: int
    state: str = "held"


@dataclass
class Vehicle:
    """`place` bounds its number in its lane, which it surely keeps until `kept_until`."""

    sent: dict
    answer: dict | None = None
    lane: str | None = None
    place: tuple = UNKNOWN
    kept_until: float = -math.inf
    # Whether it has left its lane, so that its next report joins the back.
    left: bool = True
    excused: bool = False


class Model:
    def __init__(self, settings):
        self.settings, self.layout = settings, settings.layout
        self.vehicles, self.grounds, self.closed = {}, [], set()
        self.now = self.arrivals = self.command_seq = 0

    @property
    def stuck(self):
        return {ground.vehicle for ground in self.grounds if _stuck(ground)}

    def regrid(self, settings):
        """Under another tick, slots still bind, but those that waited begin afresh."""
        self.settings = settings
        for name, vehicle in list(self.vehicles.items()):
            vehicle.place, vehicle.kept_until = UNKNOWN, -math.inf
            if vehicle.answer["status"] == "pending":
                del self.vehicles[name]

    def pass_time(self, now):
        self.now, within_ms = now, self.settings.done_within_ms
        self.grounds = [g for g in self.grounds if _stuck(g) or now < g.end + 200_000]
        for ground in self.grounds:
            if within_ms and ground.state in ("held", "revoked") and now >= ground.end + within_ms:
                ground.state = "silent"

    def step(self, now, name, sent, answers):
        """`sent` is a vehicle's message, or with no `name` a command, or None."""
        self.pass_time(now)
        if name is not None:
            own = [answer for answer in answers if answer.get("vehicle") == name]
            assert own, "a report got no answer"
            if name not in self.vehicles or sent["seq"] > self.vehicles[name].sent["seq"]:
                self._take(name, sent, own[-1])
        elif sent is not None and sent["seq"] > self.command_seq:
            self.command_seq = sent["seq"]
            if any(answer["status"] == "done" for answer in answers):
                self._obey(sent, answers)
        granted = [a for a in answers if "vehicle" in a and self._hear(a)]
        self._judge_what_stands(granted)

    def _take(self, name, sent, answer):
        kind, now = sent.get("type", "report"), self.now
        own = [g for g in self.grounds if g.vehicle == name and sent["seq"] > g.seq]
        for ground in own:
            if ground.state in ("held", "revoked") and now < ground.start - BEGINS_MS:
                self.grounds.remove(ground)
        own = [ground for ground in own if now >= ground.start - BEGINS_MS]
        if kind == "blocked":
            late_ms = {"used": 0, "held": 60_000, "revoked": 60_000}
            inside = [g for g in own if now < g.end + late_ms.get(g.state, math.inf)]
            assert not inside or answer["status"] == "blocked", "a stalled vehicle was not heard"
            for ground in inside:
                ground.state = "blocked"
        for ground in own:
            ground.seq = sent["seq"]
            if ground.state != "blocked" or kind == "done":
                self._leave(ground)
        vehicle = self.vehicles.setdefault(name, Vehicle(sent))
        movement = self.layout.movements.get(sent.get("movement"))
        lane = movement and movement.lane
        self.arrivals += 1
        if vehicle.left or lane != vehicle.lane:
            vehicle.place = (self.arrivals, self.arrivals)
        elif now >= vehicle.kept_until:
            vehicle.place = (vehicle.place[0], self.arrivals)
        vehicle.sent, vehicle.answer, vehicle.lane, vehicle.left = sent, None, lane, False

    def _leave(self, ground):
        """One that stood in the junction counts as having crossed just now."""
        crossing_ms = ground.end - ground.start - ground.hold
        if _stuck(ground) and self.now > ground.end:
            ground.start, ground.hold, ground.end = self.now - crossing_ms, 0, self.now
        ground.state = "used"

    def _obey(self, command, answers):
        action, name = command["action"], command.get("vehicle")
        movements = {command["movement"]} if "movement" in command else set(self.layout.movements)
        own = [g for g in self.grounds if name in (None, g.vehicle) and g.body[0] in movements]
        if action == "close":
            self.closed |= movements
        elif action == "revoke":
            told = {a["vehicle"] for a in answers if a.get("reason") == "revoked"}
            assert {g.vehicle for g in own if self._is_to_come(g)} <= told, "it was not revoked"
        elif name is None:
            self.closed -= movements
        else:
            if name in self.vehicles and self.vehicles[name].answer["status"] == "rejected":
                self.vehicles[name].kept_until = -math.inf
            for ground in own:
                if _stuck(ground):
                    self._leave(ground)
                elif ground.state != "held":
                    self.grounds.remove(ground)

    def _hear(self, answer):
        """True if this is a new grant."""
        name, reason = answer["vehicle"], answer.get("reason")
        vehicle = self.vehicles[name]
        assert answer["seq"] == vehicle.sent["seq"], "the answer is to an older message"
        old = vehicle.answer
        if old is not None and old["status"] != "pending":
            if reason == "revoked" and old["status"] == "granted":
                self._revoke(name, answer)
            else:
                assert all(old.get(k) == answer.get(k) for k in ("status", "start", "end")), "moved"
            return False
        vehicle.answer, vehicle.excused = answer, False
        if answer["status"] == "pending":
            vehicle.kept_until = math.inf
        elif answer["status"] == "granted":
            vehicle.kept_until = answer["end"]
            self._judge_grant(name, vehicle, answer)
        elif reason == "closed":
            vehicle.kept_until = self.now + PLACE_MS
        else:
            vehicle.kept_until, vehicle.left = -math.inf, True
        return answer["status"] == "granted"

    def _revoke(self, name, answer):
        vehicle = self.vehicles[name]
        if "emergency" in answer["detail"]:
            assert vehicle.answer["start"] >= self.now + self.settings.stop_ms, "it cannot stop"
            assert not vehicle.answer.get("emergency"), "one emergency gave way to another"
        vehicle.answer, vehicle.kept_until = answer, self.now + PLACE_MS
        for ground in self.grounds:
            if (ground.vehicle, ground.state) == (name, "held"):
                ground.state = "revoked"

    def _judge_grant(self, name, vehicle, answer):
        sent, start, settings = vehicle.sent, answer["start"], self.settings
        assert start >= sent["earliest"], "it starts before its earliest"
        assert start >= self.now + settings.lead_ms, "it starts within the lead"
        hold = sent.get("hold_ms", 0)
        assert answer.get("hold_ms", 0) == hold, "its hold is not the one asked for"
        assert answer["end"] == start + hold + settings.crossing_ms, "its end is wrong"
        allowed = sent.get("emergency", False) and name.startswith("amb")
        assert answer.get("emergency", False) == allowed, "the wrong vehicle goes first"
        body = (sent["movement"], sent["length_m"], sent["speed_mps"])
        default_ms = settings.crossing_ms + settings.tick_ms
        new = Ground(name, sent["seq"], body, start, hold, answer["end"], default_ms)
        assert not self._is_shut(new), "a grant on ground that is closed or blocked"
        for other in self.grounds:
            assert self._is_clear(other, new) or self._is_clear(new, other), "two slots meet"
        self.grounds.append(new)

    def _judge_what_stands(self, granted):
        to_come = [ground for ground in self.grounds if self._is_to_come(ground)]
        for ground in to_come:
            assert not self._is_shut(ground), "a grant stands on ground that is closed or blocked"
        for name, vehicle in self.vehicles.items():
            answer = vehicle.answer
            assert self.now <= answer.get("decide_at", math.inf), "it waits past its deadline"
            if answer in granted:
                self._judge_lane(name, vehicle)
        for ground in to_come:
            vehicle = self.vehicles[ground.vehicle]
            if ground.start <= self.now + BEGINS_MS or vehicle.excused:
                continue
            for other in self.vehicles.values():
                if _leads(other, vehicle) and other.answer["status"] != "granted":
                    assert self.now >= other.kept_until, "it holds a slot behind one that waits"

    def _judge_lane(self, name, vehicle):
        start = vehicle.answer["start"]
        for other in self.vehicles.values():
            if (other_start := other.answer.get("start")) is None:
                continue
            if _leads(other, vehicle):
                assert other_start < start, f"{name} passes one ahead of it in its lane"
            elif _leads(vehicle, other) and other_start > self.now + BEGINS_MS:
                assert start < other_start, f"{name} is passed by one behind it in its lane"
            # A convoy does not wait for one that fails to answer a revocation.
            other.excused |= vehicle.answer.get("emergency", False) and other.lane == vehicle.lane

    def _is_to_come(self, ground):
        return ground.state == "held" and self.now < ground.start + ground.hold

    def _is_shut(self, ground):
        stuck = (other for other in self.grounds if _stuck(other))
        return ground.body[0] in self.closed or any(self._needs(g, ground) for g in stuck)

    def _needs(self, first, second):
        return needed_ms(self.layout, first.default_ms, first.body, second.body)

    def _is_clear(self, first, second):
        needs = self._needs(first, second)
        return not needs or second.start >= first.start + first.hold + needs


def _stuck(ground):
    return ground.state in ("silent", "blocked")


def _leads(one, other):
    same_lane = one.lane is not None and one.lane == other.lane
    return same_lane and not one.left and one.place[1] < other.place[0]
