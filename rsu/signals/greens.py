"""From the unit's holds to the lamps' leases. All that keeps the lights safe is here.

A lease lies within holds that the unit has confirmed. It only ever grows, since a lamp may miss
any message, and a hold is cut no shorter than the longest lease given. Apart from that, no head is
lit until each that clashes has cleared, so a unit that has lost its state causes no conflict.
"""

from collections.abc import Container
from dataclasses import dataclass, field

from rsu.heads import Heads
from rsu.protocol.lights import Cut, Green, Held, Holding, Wish
from rsu.protocol.messages import MAX_HOLD_MS
from rsu.signals.timing import MAX_PROMISE_MS, MIN_RED_MS, STEP_MS, WARM_UP_MS, Timing

# A long green moves on to a new hold with this much left, which is what its users have to clear
# the junction if the controller dies.
_RENEW_MS = MAX_HOLD_MS // 2
# An all-red grows by at most this many times its length.
_STRETCH = 2


@dataclass
class Turn:
    """One green of one head, on the unit's clock. `holds` are by their starts.

    `until_ms` is the end of the green that lamps were promised, and None before it is lit.
    """

    head: str
    start_ms: int
    holds: dict[int, Holding] = field(default_factory=dict)
    until_ms: int | None = None
    ended: bool = False

    @property
    def reach_ms(self) -> int:
        return max((hold.until for hold in self.holds.values()), default=self.start_ms)


class Greens:
    """`running` has the turns that are booked or green, and `turns` those that are ending too."""

    def __init__(self, heads: Heads, timing: Timing) -> None:
        self.turns: list[Turn] = []
        self.running: dict[str, Turn] = {}
        self.rivals = {a: [b for b in heads.names if heads.clash(a, b)] for a in heads.names}
        self.amber_ms = {head: heads.amber_ms(head) for head in heads.names}
        self.clear_ms = {head: heads.clear_ms(head) for head in heads.names}
        self.walks = frozenset(filter(heads.is_walk, heads.names))
        # When each head may next turn green, as far as the greens that have ended go.
        self.free_ms = dict.fromkeys(heads.names, -(2**62))
        # Until then the lamps may show an earlier controller's leases, and are told nothing.
        self.quiet_ms = -(2**62)
        self._timing = timing
        self._told_ms = 0

    def inherit(self, held: Held, *, unknown_past: bool) -> None:
        """Wait out all that an earlier controller may have promised."""
        until_ms = held.now + MAX_PROMISE_MS
        for hold in held.holds:
            last_ms = min(until_ms, hold.until - self.amber_ms[hold.head])
            self.turns.append(Turn(hold.head, hold.start, {hold.start: hold}, last_ms))
            self._wait_out(self.turns[-1])
        for head in self.free_ms if unknown_past else ():
            self._wait_out(Turn(head, held.now, {}, until_ms))
        ready_ms = max(self.quiet_ms, held.now) + 2 * WARM_UP_MS
        self.free_ms = {head: max(ms, ready_ms) for head, ms in self.free_ms.items()}

    def follow(self, held: Held, cutting: Container[tuple[str, int]]) -> None:
        """A new hold can have the head and start of an old one, whose cut is still under way."""
        self._told_ms = held.now
        listed = {(hold.head, hold.start): hold for hold in held.holds}
        for turn in list(self.turns):
            had = turn.holds
            turn.holds = {
                ms: listed.pop((turn.head, ms)) for ms in had if (turn.head, ms) in listed
            }
            lost = any(held.now < had[ms].until for ms in had.keys() - turn.holds.keys())
            if not turn.ended and (lost or not turn.holds or turn.head in held.closed):
                self.end(turn)
            if (
                turn.ended
                and not turn.holds
                and self.over_ms(turn) < held.now - self._timing.lease_ms
            ):
                self.turns.remove(turn)
        for key, hold in listed.items():
            going, sound = self.running.get(hold.head), key not in cutting
            if sound and going is not None and going.start_ms <= hold.start < going.reach_ms:
                going.holds[hold.start] = hold
                continue
            self.turns.append(turn := Turn(hold.head, hold.start, {hold.start: hold}))
            if sound and going is None and hold.head not in held.closed:
                self.running[hold.head] = turn
            else:
                turn.ended = True

    def least_ms(self, head: str) -> int:
        return self._timing.walk_ms if head in self.walks else self._timing.min_green_ms

    def over_ms(self, turn: Turn) -> int:
        """When a rival may start, if this gets no more green."""
        if turn.until_ms is None:
            return -(2**62)
        return turn.until_ms + self.amber_ms[turn.head] + self.clear_ms[turn.head]

    def light(self, now_ms: int) -> bool:
        """Give a first lease to those about to start. Returns whether there were any."""
        lit = False
        for head, turn in list(self.running.items()):
            if turn.until_ms is not None:
                continue
            turn.start_ms = max(turn.start_ms, now_ms, self.free_ms[head])
            rivals = (self.running.get(rival) for rival in self.rivals[head])
            if turn.start_ms > now_ms + self._timing.lease_ms or now_ms < self.quiet_ms:
                continue
            if any(rival is not None and rival.until_ms is not None for rival in rivals):
                continue
            if turn.start_ms + self.least_ms(head) > turn.reach_ms - self.amber_ms[head]:
                self.end(turn)
                continue
            turn.until_ms, lit = turn.start_ms, True
            self.extend(turn, turn.start_ms + self.least_ms(head))
        return lit

    def extend(self, turn: Turn, until_ms: int) -> None:
        assert turn.until_ms is not None
        most_ms = min(turn.reach_ms - self.amber_ms[turn.head], self._told_ms + MAX_PROMISE_MS)
        turn.until_ms = max(turn.until_ms, min(until_ms, most_ms))

    def end(self, turn: Turn) -> None:
        turn.ended = True
        if self.running.get(turn.head) is turn:
            del self.running[turn.head]
        if turn.until_ms is not None:
            over_ms, free_ms = self.over_ms(turn), self.free_ms
            for rival in self.rivals[turn.head]:
                free_ms[rival] = max(free_ms[rival], over_ms)
            free_ms[turn.head] = max(free_ms[turn.head], self._red_ms(turn) + MIN_RED_MS)

    def stretch_all_red(self, turn: Turn, now_ms: int) -> None:
        """For a user who is still inside. Traffic let in across it could lock the junction."""
        if turn.ended:
            most_ms = self.over_ms(turn) + _STRETCH * self.clear_ms[turn.head]
            until_ms = min(now_ms + self._timing.lease_ms + 2 * STEP_MS, most_ms)
            for rival in self.rivals[turn.head]:
                self.free_ms[rival] = max(self.free_ms[rival], until_ms)

    def renewals(self, now_ms: int) -> list[tuple[Cut, Wish]]:
        """A hold cannot grow, so a long green closes it and books one that overlaps it."""
        return [
            (Cut(head, max(turn.holds), turn.reach_ms), Wish(head, now_ms, MAX_HOLD_MS, True))
            for head, turn in self.running.items()
            if head not in self.walks and turn.reach_ms - now_ms < _RENEW_MS
        ]

    def cuts(self) -> list[Cut]:
        """Those that the unit has yet to confirm."""
        cuts = []
        for turn in self.turns:
            for hold in turn.holds.values() if turn.ended else ():
                until_ms = hold.start
                if turn.until_ms is not None:
                    until_ms = turn.until_ms + self.amber_ms[turn.head]
                if hold.open or hold.until > max(until_ms, self._told_ms):
                    cuts.append(Cut(turn.head, hold.start, until_ms))
        return cuts

    def leases(self, now_ms: int) -> dict[str, tuple[Green, ...]]:
        leases: dict[str, tuple[Green, ...]] = {}
        for turn in self.turns:
            if turn.until_ms is not None and max(now_ms, self.quiet_ms) < (
                red_ms := self._red_ms(turn)
            ):
                # A long green's lease starts with the oldest hold that is left.
                start_ms = max(turn.start_ms, min(turn.holds, default=turn.start_ms))
                lease = Green(start_ms, turn.until_ms, red_ms)
                leases[turn.head] = (*leases.get(turn.head, ()), lease)
        return leases

    def _red_ms(self, turn: Turn) -> int:
        """A walk shows amber while its people clear the crossing."""
        assert turn.until_ms is not None
        return turn.until_ms + (self.amber_ms[turn.head] or self.clear_ms[turn.head])

    def _wait_out(self, turn: Turn) -> None:
        self.end(turn)
        self.quiet_ms = max(self.quiet_ms, self._red_ms(turn))
