"""The ground that the lights hold for those who cannot report, and what that leaves for slots.

A hold is booked behind every slot that it conflicts with, and later slots go behind the hold. So it
needs no place in the table of slots: it is a floor under the starts of the movements that it shuts.
"""

from msgspec.structs import replace

from rsu.protocol.messages import HOLD_MARGIN_MS
from rsu.scheduling import Body
from rsu.scheduling.table import NO_FLOOR
from rsu.unit.context import Context
from rsu.unit.ground import Ground, HeldSlot, Lights


class Holds:
    """`slots` are by key. `lights` is the controller's last word."""

    def __init__(self, name: str, context: Context) -> None:
        self.slots: dict[str, HeldSlot] = {}
        self.lights: Lights | None = None
        self._name, self._context = name, context

    @property
    def occupied(self) -> tuple[str, ...]:
        return () if self.lights is None else self.lights.occupied

    def keep(self, kept: HeldSlot | Lights) -> None:
        if isinstance(kept, Lights):
            self.lights = kept
            self._context.keep(kept, None if kept.occupied else kept.forget_ms)
        else:
            self.slots[kept.key] = kept
            self._context.keep(kept, kept.clear_ms)

    def forget(self, key: str) -> bool:
        """Whether it was one of these."""
        if self.lights is not None and key == self.lights.key:
            self.lights = None
        elif self.slots.pop(key, None) is None:
            return False
        self._context.drop(self._name, key)
        return True

    def own(self) -> list[HeldSlot]:
        """Those of this layout. One of another is waited out by everybody."""
        return [slot for slot in self.slots.values() if slot.basis == self._context.basis]

    def cause_to_wait(self, movement: str, now_ms: int, *, granted: bool) -> str | None:
        """Why there is no slot on this movement. A grant from before a hold lies ahead of it."""
        shuts, lights = self._context.heads.shuts, self.lights
        for head in self.occupied:
            foreign = lights is not None and lights.basis != self._context.basis
            if foreign or movement in shuts[head]:
                return f"somebody who went by the head {head!r} may still be in the junction"
        for slot in () if granted else self.own():
            if slot.is_open(now_ms) and movement in shuts[slot.head]:
                return f"the head {slot.head!r} holds this ground for a green"
        return None

    def floor(self, body: Body) -> int:
        """The first tick at which it is behind every hold."""
        shuts, tick_ms = self._context.heads.shuts, self._context.settings.tick_ms
        starts_ms = (
            slot.until_ms + self._after_ms(slot.head, body)
            for slot in self.own()
            if body.movement in shuts[slot.head]
        )
        return max((-(-start_ms // tick_ms) for start_ms in starts_ms), default=NO_FLOOR)

    def behind_ms(self, ground: Ground, head: str) -> int:
        """When this head may start, for a slot on ground that it shuts."""
        separation, body = self._context.separation, ground.body
        gap_ms = separation.tick_ms * max(separation.ticks(body, own) for own in self._users(head))
        if body.movement in self._context.heads.further[head]:
            gap_ms = max(gap_ms, ground.end_ms - ground.start_ms)
        return ground.start_ms + max(gap_ms, ground.hold_ms + HOLD_MARGIN_MS)

    def ending(self, slot: HeldSlot, until_ms: int) -> HeldSlot:
        """The same hold, if nobody crosses the line after then."""
        separation, users = self._context.separation, self._users(slot.head)
        clear_ms = self._context.heads.clear_ms(slot.head)
        reach_ms = max(
            max(separation.reach(own) * separation.tick_ms, separation.duration_ms(own))
            for own in users
        )
        return replace(
            slot,
            until_ms=until_ms,
            end_ms=until_ms + clear_ms,
            clear_ms=until_ms + max(clear_ms + HOLD_MARGIN_MS, reach_ms),
        )

    def _after_ms(self, head: str, body: Body) -> int:
        heads, separation = self._context.heads, self._context.separation
        if heads.is_walk(head):
            return heads.clear_ms(head) + HOLD_MARGIN_MS
        users = self._users(head)
        gaps_ms = [separation.ticks(own, body) * separation.tick_ms for own in users]
        if body.movement in heads.further[head]:
            gaps_ms += map(separation.duration_ms, users)
        return max(heads.clear_ms(head), HOLD_MARGIN_MS, *gaps_ms)

    def _users(self, head: str) -> list[Body]:
        """Nobody knows where they will turn, so there is one for each of its movements."""
        return [self._context.usual_body(name) for name in self._context.heads.movements[head]]
