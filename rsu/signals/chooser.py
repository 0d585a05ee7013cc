"""From needs to a plan, and from its first steps to longer greens, ends and wishes."""

import math

from rsu.heads import Heads
from rsu.protocol.lights import Held, Wish
from rsu.protocol.messages import MAX_HOLD_MS
from rsu.signals.greens import Greens, Turn
from rsu.signals.needs import HEADWAY_S, Need
from rsu.signals.planner import START_S, Call, Serve, plan
from rsu.signals.timing import MIN_RED_MS, STEP_MS, Timing

_WALK_WEIGHT = 2.0
_EMERGENCY_WEIGHT = 100.0
# Where nobody watches, one user is supposed to come in this time.
_BLIND_GAP_MS = 15_000
# A green is aimed at this share of the longest wait, since slots may yet come before it.
_AIM = 0.8
_BEHIND_SLOT_MS = 2500
_BEHIND_OWN_SLOT_MS = 1000
_SPARE_MS = 3000
_NEVER = -(2**62)
# People let this many connected vehicles of a lane wait, and give each further one this long.
_USUAL_WAITING, _FOR_EACH_WAITING_MS = 2, 4000
_BACKLOG = 6
# They wait for even a single one, once its lane has had no slot for this share of its longest wait.
_PATIENCE = 0.2


class Chooser:
    """Times are on the unit's clock."""

    def __init__(self, heads: Heads, greens: Greens, timing: Timing) -> None:
        self._greens, self._timing, self._of_lane = greens, timing, heads.of_lane
        self._rivals = {head: frozenset(rivals) for head, rivals in greens.rivals.items()}
        # The heads with a movement that gets no slot while this one holds.
        self._shuts = {
            a: frozenset(
                b for b in heads.names if not heads.shuts[a].isdisjoint(heads.movements[b])
            )
            for a in heads.names
        }
        # By head: since when connected vehicles have waited, and none of them has had a slot.
        self._unserved_ms: dict[str, int] = {}

    def follow(self, held: Held) -> None:
        self._unserved_ms = {
            head: self._unserved_ms.get(head, held.now)
            for lane, queue in held.lanes.items()
            if (head := self._of_lane.get(lane)) is not None and head not in held.closed
            if queue.waiting and not queue.slots
        }

    def choose(self, needs: dict[str, Need], held: Held, now_ms: int, lead_ms: int) -> list[Wish]:
        """Extends and ends the running greens. A wish takes `lead_ms` to come back as a hold."""
        greens = self._greens
        names = [
            head
            for head, need in needs.items()
            if need.times and not (head in greens.walks and head in greens.running)
        ]
        serves = self._plan(names, needs, held, now_ms) if names else []
        # What is planned for each head before any of its rivals goes.
        first: dict[str, Serve] = {}
        barred: set[str] = set()
        for serve in serves:
            if (head := names[serve.call]) not in barred:
                first[head] = first.get(head, serve)._replace(end_s=serve.end_s)
            barred |= self._rivals[head]
        ends_ms = {
            head: self._end_ms(turn, needs.get(head), first.pop(head, None), now_ms)
            for head, turn in greens.running.items()
        }
        for head, turn in list(greens.running.items()):
            if turn.until_ms is not None:
                end_ms = max(ends_ms[head], self._for_free_ms(head, ends_ms))
                self._go_on(turn, end_ms, now_ms, lead_ms)
            elif head not in needs:
                greens.end(turn)
        lit = {head for head in first if needs[head].lamp} | greens.running.keys()
        shut = {other for head in lit - greens.walks for other in self._shuts[head]}
        wishes = []
        for head, serve in first.items():
            if not (head in lit or head in shut):
                continue
            start_ms = now_ms + max(lead_ms, round(1000 * serve.start_s))
            # Where slots are being granted, ground that is not booked now may be gone.
            soon = start_ms <= now_ms + lead_ms + 2 * STEP_MS or bool(held.lanes)
            behind_ms = self._behind_slots_ms(head, held)
            free_ms = max(now_ms, behind_ms)
            if head in greens.walks and self._walks_ms(names, needs, held, now_ms) > free_ms:
                continue
            if soon and self._rivals[head].isdisjoint(greens.running):
                if start_ms <= behind_ms + 1:  # The unit knows the true gap.
                    start_ms = max(now_ms + lead_ms, greens.free_ms[head])
                wishes.append(self._wish(head, start_ms, held))
        return wishes

    def _wish(self, head: str, start_ms: int, held: Held) -> Wish:
        if head not in self._greens.walks:
            return Wish(head, start_ms, MAX_HOLD_MS, open=True)
        # Slots behind a walk keep the next crossing waiting, so there are none until it ends.
        # But a backlog needs all the time between walks, and must book it early.
        if any(queue.waiting + len(queue.slots) > _BACKLOG for queue in held.lanes.values()):
            return Wish(head, start_ms, self._timing.walk_ms + STEP_MS)
        return Wish(head, start_ms, self._timing.walk_ms + _SPARE_MS, open=True)

    def _end_ms(self, turn: Turn, need: Need | None, serve: Serve | None, now_ms: int) -> int:
        least_ms = turn.start_ms + self._least_ms(turn.head, need)
        if turn.until_ms is not None:
            self._greens.extend(turn, least_ms)
        return least_ms if serve is None else max(least_ms, now_ms + round(1000 * serve.end_s))

    def _for_free_ms(self, head: str, ends_ms: dict[str, int]) -> int:
        """Until then other greens keep all its rivals waiting, and somebody may yet come."""
        if head in self._greens.walks:
            return _NEVER
        return min(
            (
                max((ends_ms[o] for o in self._rivals[rival] & ends_ms.keys()), default=_NEVER)
                for rival in self._rivals[head]
            ),
            default=_NEVER,
        )

    def _go_on(self, turn: Turn, end_ms: int, now_ms: int, lead_ms: int) -> None:
        last_call_ms = now_ms + STEP_MS + lead_ms
        if end_ms > last_call_ms:
            lease_ms = min(max(end_ms, last_call_ms + STEP_MS), now_ms + self._timing.lease_ms)
            self._greens.extend(turn, lease_ms)
        if (turn.until_ms or 0) <= last_call_ms:
            self._greens.end(turn)

    def _least_ms(self, head: str, need: Need | None) -> int:
        least_ms = self._greens.least_ms(head)
        if need is not None and need.blind and head not in self._greens.walks:
            return max(least_ms, self._timing.blind_green_ms)
        return least_ms

    def _behind_slots_ms(self, head: str, held: Held) -> int:
        shuts, of_lane = self._shuts[head], self._of_lane
        return max(
            (
                queue.slots[-1]
                + (_BEHIND_OWN_SLOT_MS if of_lane[lane] == head else _BEHIND_SLOT_MS)
                for lane, queue in held.lanes.items()
                if queue.slots and of_lane.get(lane) in shuts
            ),
            default=_NEVER,
        )

    def _walks_ms(self, names: list[str], needs: dict[str, Need], held: Held, now_ms: int) -> int:
        """When the next walks may start. Connected vehicles that wait unseen need time for their
        slots, and get none unless walks go together."""
        greens, times_ms = self._greens, []
        if any(t.head in greens.walks and t.start_ms > now_ms for t in greens.running.values()):
            return _NEVER
        unseen = {
            head: queue.waiting
            for lane, queue in held.lanes.items()
            if (head := self._of_lane.get(lane)) not in needs
        }
        long_ago_ms = now_ms - _PATIENCE * self._timing.max_wait_ms
        starved = any(ms < long_ago_ms and h not in needs for h, ms in self._unserved_ms.items())
        for head in greens.walks.intersection(names):
            most = max((unseen.get(other, 0) for other in self._shuts[head]), default=0)
            since_ms = needs[head].since_ms or now_ms
            yield_ms = _FOR_EACH_WAITING_MS * (most - _USUAL_WAITING)
            latest_ms = since_ms + round(_AIM * self._timing.max_walk_wait_ms)
            own_ms = max(since_ms, greens.free_ms[head]) + yield_ms
            times_ms.append(latest_ms if starved else min(own_ms, latest_ms))
        return min(times_ms, default=_NEVER)

    def _plan(
        self, names: list[str], needs: dict[str, Need], held: Held, now_ms: int
    ) -> list[Serve]:
        greens, timing, calls, restarts_s = self._greens, self._timing, [], []
        red_ms = {
            head: max(turn.until_ms or 0, turn.start_ms + self._least_ms(head, needs.get(head)))
            + greens.amber_ms[head]
            for head, turn in greens.running.items()
        }
        walks_ms = self._walks_ms(names, needs, held, now_ms)
        for head in names:
            need, rivals, walk = needs[head], self._rivals[head], head in greens.walks
            free_ms = max(
                now_ms,
                walks_ms if walk else now_ms,
                greens.free_ms[head],
                self._behind_slots_ms(head, held),
                *(ms + greens.clear_ms[other] for other, ms in red_ms.items() if other in rivals),
            )
            restart_ms = max(free_ms, red_ms[head] + MIN_RED_MS) if head in red_ms else free_ms
            restarts_s.append((restart_ms - now_ms) / 1000)
            free_s, due_s = (free_ms - now_ms) / 1000, math.inf
            if (turn := greens.running.get(head)) is not None:
                free_s = max(0.0, (turn.start_ms - now_ms) / 1000 + START_S)
            elif need.since_ms is not None:
                longest_ms = timing.max_walk_wait_ms if walk else timing.max_wait_ms
                due_s = (need.since_ms + _AIM * longest_ms - now_ms) / 1000
            calls.append(
                Call(
                    need.times,
                    _weight(need, now_ms, walk=walk),
                    HEADWAY_S / need.lanes,
                    self._least_ms(head, need) / 1000,
                    (greens.amber_ms[head] + greens.clear_ms[head]) / 1000,
                    sum(1 << i for i, other in enumerate(names) if other in rivals),
                    free_s,
                    due_s,
                    turn is not None,
                )
            )
        return plan(calls, restarts_s)


def _weight(need: Need, now_ms: int, *, walk: bool) -> float:
    if need.emergency:
        return _EMERGENCY_WEIGHT
    if need.blind and need.since_ms is not None:
        return (now_ms - need.since_ms + STEP_MS) / _BLIND_GAP_MS
    return _WALK_WEIGHT if walk else 1.0
