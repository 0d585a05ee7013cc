"""Which heads' users may still be in the junction when their hold no longer says so."""

from rsu.heads import Heads
from rsu.protocol.messages import HOLD_MARGIN_MS
from rsu.signals.detectors import View
from rsu.signals.greens import Greens, Turn
from rsu.signals.needs import STANDING_MPS

# How long ground that nobody watches stays occupied after its time to clear.
BLIND_CLEAR_MS = 5000

_HARD_BRAKING = 3.0
# Slots keep a margin behind a walk, so one who is later by less than half of it revokes none.
_LATE_S = HOLD_MARGIN_MS / 2000
# Until then, one who is reckoned to be across may be left over from an old detection.
_STALE_S = 1.0


class Occupied:
    """A vehicle may stop anywhere, so its head is occupied from the cut until it is seen to be
    out. People keep walking, so a crossing is occupied only by one who would be late."""

    def __init__(self, heads: Heads, greens: Greens) -> None:
        self.heads: tuple[str, ...] = ()
        self._lanes, self._greens = heads.lanes, greens
        self._length_m = {
            head: greens.clear_ms[head] / 1000 * heads.layout.movements[own[0]].speed_mps
            for head, own in heads.movements.items()
        }
        # The latest turn of each head whose users have not been seen to be out.
        self._last: dict[str, Turn] = {}
        # Somebody was last seen standing there, so a detector's silence frees nothing.
        self._stood_on: set[str] = set()

    def inherit(self, heads: tuple[str, ...], now_ms: int) -> None:
        self.heads, self._stood_on = heads, set(heads)
        self._last = {head: Turn(head, now_ms, {}, now_ms, ended=True) for head in heads}

    def longer_than(self, time_ms: int, now_ms: int) -> list[str]:
        return [h for h in self.heads if self._greens.over_ms(self._last[h]) + time_ms < now_ms]

    def update(self, view: View, now_ms: int) -> None:
        greens, occupied = self._greens, []
        for turn in greens.turns:
            if turn.until_ms is not None and now_ms <= greens.over_ms(turn):
                self._last[turn.head] = turn
        for head, turn in list(self._last.items()):
            if self._may_be_inside(turn, view, now_ms):
                occupied.append(head)
            elif turn.ended and now_ms > greens.over_ms(turn):
                del self._last[head]
        self.heads = tuple(sorted(occupied))
        for head in self.heads:
            if head not in greens.walks and any(map(view.inside.get, self._lanes[head])):
                greens.stretch_all_red(self._last[head], now_ms)

    def _may_be_inside(self, turn: Turn, view: View, now_ms: int) -> bool:
        assert turn.until_ms is not None
        greens, head, lanes = self._greens, turn.head, self._lanes[turn.head]
        left_s = (greens.over_ms(turn) - now_ms) / 1000
        inside = [user for lane in lanes for user in view.inside.get(lane, ())]
        if view.blind.isdisjoint(lanes):
            self._stood_on.discard(head)
            if any(speed < STANDING_MPS for _, speed in inside):
                self._stood_on.add(head)
        elif head in self._stood_on:
            return True
        if head in greens.walks:
            pace = self._length_m[head] / greens.clear_ms[head] * 1000
            spare_s = max(0.0, left_s + _LATE_S)
            # One who stands may go on at any moment, while there is time for that.
            return any(
                self._length_m[head] - past_m > spare_s * (speed if speed > STANDING_MPS else pace)
                for past_m, speed in inside
            ) or (bool(inside) and left_s <= -_STALE_S)
        if not turn.ended:
            # Its open hold shuts the ground, unless the green has yet to start.
            return head in self.heads and bool(inside) and now_ms < turn.start_ms
        if not turn.holds and left_s > 0:
            return True  # The unit has lost the hold.
        if not view.blind.isdisjoint(lanes):
            return left_s > -BLIND_CLEAR_MS / 1000
        green_s = (turn.until_ms - now_ms) / 1000
        if inside or green_s + greens.amber_ms[head] / 1000 < 0:
            return bool(inside)
        green_s = max(0.0, green_s)
        return any(
            ahead_m < speed * green_s + (speed + 2 * green_s) ** 2 / (2 * _HARD_BRAKING)
            for lane in lanes
            for ahead_m, speed in view.coming.get(lane, ())
        )
