"""Who needs which head: those whom detectors see, less those who have a slot.

A detector need not say which vehicle is connected. But none can use a slot from behind one that
waits for a green, so a lane's slots are taken for those of its first vehicles. Times are on the
unit's clock.
"""

from dataclasses import dataclass, field

from rsu.heads import Heads
from rsu.protocol.lights import Held, Queue
from rsu.signals.detectors import User, View
from rsu.signals.greens import Greens
from rsu.signals.planner import COMMIT_S, START_S

HEADWAY_S = 1.7
STANDING_MPS = 0.5

# Shares of a lane's top speed: that of one who speeds up, and the least counted for one who stands.
_PACE, _CREEP = 0.75, 0.3
_BRAKING = 6.0
_NEAR_S = 1.5
_STALL_S = 4.0
# Those who are under way follow more closely than a queue leaves.
_MOVING_HEADWAY_S = 1.2
_LEAST_CRUISE_MPS = 8.0
_CRUISE_FADE = 0.9995
# One that stands first in its lane for this long gets a green, whatever the unit says of slots.
_PATIENCE_MS = 12_000
_MOVE_OFF_MS = 3000
# This many who stand with no slot leave sooner by a green than by slots.
_QUEUE = 2
_NOBODY = Queue()


@dataclass
class Need:
    """`times` are as in `Call`. Without `lamp`, they are all connected and can go by slots."""

    times: list[float] = field(default_factory=list)
    lanes: int = 0
    lamp: bool = False
    blind: bool = False
    emergency: bool = False
    since_ms: int | None = None


class Needs:
    def __init__(self, heads: Heads, greens: Greens) -> None:
        self._heads, self._greens = heads, greens
        ways = heads.layout.movements.values()
        self._cruise_mps = {way.lane: way.speed_mps for way in ways}
        # Since when a lane's first vehicle has stood, and since when a head has been waited for.
        self._stood_ms: dict[str, int] = {}
        self._since_ms: dict[str, int] = {}
        self._pressed: set[str] = set()

    def of(self, view: View, pressed: set[str], held: Held, now_ms: int) -> dict[str, Need]:
        of_lane, greens, needs = self._heads.of_lane, self._greens, dict[str, Need]()
        self._stood_ms = {
            lane: self._stood_ms.get(lane, now_ms)
            for lane, users in view.coming.items()
            if users[0][1] < STANDING_MPS
        }
        self._pressed.update(of_lane[lane] for lane in pressed)
        for lane, users in view.coming.items():
            if of_lane[lane] in greens.walks:
                self._pressed.add(of_lane[lane])
            else:
                all_connected = view.connected.get(lane, 0) >= len(users)
                self._add_lane(
                    needs, lane, users, held.lanes.get(lane, _NOBODY), now_ms, all_connected
                )
        for lane, queue in held.lanes.items():
            if queue.emergency and lane in of_lane:
                need = needs.setdefault(of_lane[lane], Need([0.0], 1))
                need.emergency = True
        blind = {of_lane[lane] for lane in view.blind}
        self._pressed = {head for head in self._pressed if not self._is_green(head, now_ms)}
        for head in sorted(self._pressed | blind):
            need = needs.setdefault(head, Need(lanes=1))
            need.lamp, need.blind = True, head in blind
            if head not in greens.running:
                need.times = need.times or [0.0]
        needs = {head: need for head, need in needs.items() if head not in held.closed}
        self._time_waits(needs, now_ms)
        return needs

    def _time_waits(self, needs: dict[str, Need], now_ms: int) -> None:
        before, self._since_ms = self._since_ms, {}
        for head, need in needs.items():
            need.times.sort()
            if not self._is_green(head, now_ms):
                need.since_ms = self._since_ms[head] = before.get(head, now_ms)

    def _is_green(self, head: str, now_ms: int) -> bool:
        turn = self._greens.running.get(head)
        return turn is not None and turn.until_ms is not None and turn.start_ms <= now_ms

    def _add_lane(
        self,
        needs: dict[str, Need],
        lane: str,
        users: list[User],
        queue: Queue,
        now_ms: int,
        all_connected: bool,
    ) -> None:
        head = self._heads.of_lane[lane]
        cruise = max(self._cruise_mps[lane] * _CRUISE_FADE, *(speed for _, speed in users))
        cruise = self._cruise_mps[lane] = max(cruise, _LEAST_CRUISE_MPS)
        stood_ms = now_ms - self._stood_ms.get(lane, now_ms)
        overlooked = stood_ms > _PATIENCE_MS
        users = users if overlooked else users[len(queue.slots) :]
        next_s, gone_s = 0.0, -1.0
        if (turn := self._greens.running.get(head)) is not None:
            # One that stands at a green is held up by something else, and may well stay so.
            next_s = max(0, min(stood_ms, now_ms - turn.start_ms) - _MOVE_OFF_MS) / 1000
            next_s += _STALL_S if next_s else 0.0
        else:
            ends = (t.until_ms for t in self._greens.turns if t.head == head)
            gone_s = max(((ms - now_ms) / 1000 + COMMIT_S for ms in ends if ms), default=-1.0)
        times = []
        for ahead_m, speed in users:
            if ahead_m < speed * gone_s:
                continue
            pace = max(speed, _PACE * cruise)
            free_s = ahead_m / pace + START_S * (1 - speed / pace) ** 2
            # It needs its green until it can no longer stop, and a slow one can stop very late.
            sure_s = (ahead_m - speed**2 / (2 * _BRAKING)) / max(speed, _CREEP * pace)
            times.append(time_s := max(free_s, next_s, min(sure_s, _NEAR_S) + COMMIT_S))
            next_s = time_s + (_MOVING_HEADWAY_S if speed > 0.7 * cruise else HEADWAY_S)
        if times:
            need = needs.setdefault(head, Need())
            need.times += times
            need.lanes += 1
            standing = sum(speed < STANDING_MPS for _, speed in users)
            silent = len(times) > queue.waiting and not all_connected
            need.lamp |= overlooked or silent or standing >= _QUEUE
