"""Who may be on which ground at one intersection, and what is closed."""

from msgspec.structs import replace

from rsu.protocol.messages import MAY_BEGIN_MS
from rsu.protocol.times import STALE_MS
from rsu.scheduling import Table
from rsu.scheduling.table import NO_FLOOR, Slot
from rsu.timers import Timers
from rsu.unit.context import Context
from rsu.unit.ground import STUCK, TRANSITIONS, Closure, Event, Ground, Handover, HeldSlot, Lights
from rsu.unit.holds import Holds


class Occupancy:
    """`table` holds the slot of each ground, whatever its state.

    `booked` grounds are by arrival, and are stored as their vehicles' records. The others are
    `loose`, by key. `shut` has each movement that gets no grant now, with the cause. Nothing is
    granted before the tick `floor`.
    """

    def __init__(self, name: str, context: Context) -> None:
        self.table = Table(context.separation)
        self.booked: dict[int, Ground] = {}
        self.loose: dict[str, Ground] = {}
        self.closures: dict[str, Closure] = {}
        self.handover: Handover | None = None
        self.holds = Holds(name, context)
        self.shut: dict[str, str] = {}
        self.floor = NO_FLOOR
        # By key: when a holder's silence has lasted too long.
        self.silences = Timers[str]()
        self._awaited: dict[str, Ground] = {}
        self._name, self._context = name, context
        self._by_vehicle: dict[str, list[Ground]] = {}

    @property
    def stuck(self) -> list[Ground]:
        return [ground for ground in self.loose.values() if ground.status in STUCK]

    def restore(self, kept: Ground | Closure | Handover | HeldSlot | Lights) -> None:
        if isinstance(kept, Closure):
            self.close(kept.movement)
        elif isinstance(kept, HeldSlot | Lights):
            self.holds.keep(kept)
            if isinstance(kept, HeldSlot) and kept.basis != self._context.basis:
                self._wait_out(kept.until_ms, kept.clear_ms)
        elif isinstance(kept, Handover):
            self.handover = kept
            self._context.keep(kept, kept.clear_ms)
            self._wait_out(0, kept.clear_ms)
        else:
            if kept.basis != self._context.basis:
                self._wait_out(kept.start_ms + kept.hold_ms, kept.clear_ms)
            self.add(kept)

    def add(self, ground: Ground) -> None:
        context = self._context
        if self.loose and (twin := self.loose.get(ground.key)):
            self.remove(twin)
        if ground.basis == context.basis:
            start, arrival, body = self.slot_of(ground)
            self.table.add(body, start, arrival)
        if (within_ms := context.settings.done_within_ms) and "silence" in TRANSITIONS[
            ground.status
        ]:
            self._awaited[ground.key] = ground
            self.silences.set(ground.key, ground.end_ms + within_ms)
        if ground.status == "booked":
            self.booked[ground.arrival] = ground
            return
        self.loose[ground.key] = ground
        self._by_vehicle.setdefault(ground.vehicle, []).append(ground)
        # The holder of a revoked grant may not have heard, and may yet say that it is blocked.
        forget_ms = ground.clear_ms + (STALE_MS if ground.status == "revoked" else 0)
        context.keep(ground, None if ground.status in STUCK else forget_ms)
        if ground.status in STUCK:
            self._reckon_shut()

    def grounds_of(self, vehicle: str, arrival: int = 0) -> list[Ground]:
        grounds = list(self._by_vehicle.get(vehicle, ()))
        if (booked := self.booked.get(arrival)) is not None and booked.vehicle == vehicle:
            grounds.append(booked)
        return grounds

    def hear(self, ground: Ground, kind: str, seq: int, now_ms: int) -> Ground | None:
        """Its holder has sent a newer message, of this `type` or a bad one."""
        event: Event = "done" if kind == "done" else "blocked" if kind == "blocked" else "moved_on"
        if now_ms < ground.start_ms - MAY_BEGIN_MS:
            event = "withdrawn"
        return self.apply(ground, event, now_ms, seq)

    def apply(self, ground: Ground, event: Event, now_ms: int, seq: int = 0) -> Ground | None:
        """Returns what it has become."""
        state = TRANSITIONS[ground.status].get(event, ground.status)
        if state == ground.status:
            return ground
        self.remove(ground)
        if state is None:
            return None
        new = replace(ground, status=state, seq=max(seq, ground.seq))
        if ground.status in STUCK and state not in STUCK:
            new = self._left_now(new, now_ms)
        if state != "in_use" or new.clear_ms > now_ms:
            self.add(new)
        return new

    def remove(self, ground: Ground) -> None:
        if ground.basis == self._context.basis:
            self.table.remove(self.slot_of(ground))
        if self._awaited and self._awaited.pop(ground.key, None) is not None:
            self.silences.set(ground.key, None)
        if ground.status == "booked":
            del self.booked[ground.arrival]
            return
        del self.loose[ground.key]
        self._by_vehicle[ground.vehicle].remove(ground)
        if not self._by_vehicle[ground.vehicle]:
            del self._by_vehicle[ground.vehicle]
        self._context.drop(self._name, ground.key)
        if ground.status in STUCK:
            self._reckon_shut()

    def take_overdue(self, now_ms: int) -> bool:
        """Block the ground of each holder that has been silent for too long. True if any has."""
        keys = [key for _, key in self.silences.take(now_ms)]
        for key in keys:
            self.apply(self._awaited[key], "silence", now_ms)
        return bool(keys)

    def close(self, movement: str | None) -> None:
        closure = Closure(self._name, movement)
        self.closures[closure.key] = closure
        self._context.keep(closure, None)
        self._reckon_shut()

    def open(self, movement: str | None) -> None:
        """With None, lift every closure."""
        if movement is not None and Closure(self._name).key in self.closures:
            others = self._context.separation.lanes.keys() - {movement}
            self.open(None)
            for other in sorted(others):
                self.close(other)
        for key, closure in list(self.closures.items()):
            if movement in (None, closure.movement):
                del self.closures[key]
                self._context.drop(self._name, key)
        self._reckon_shut()

    def slot_of(self, ground: Ground) -> Slot:
        arrival = ground.arrival if ground.status == "booked" else -1
        return Slot(-(-ground.start_ms // self._context.settings.tick_ms), arrival, ground.body)

    def _left_now(self, ground: Ground, now_ms: int) -> Ground:
        """A stuck vehicle is out. Others keep their distance as from a crossing that ended now."""
        separation, tick_ms = self._context.separation, self._context.settings.tick_ms
        if ground.basis != self._context.basis:
            self._wait_out(now_ms, now_ms)
            start_ms = now_ms - (ground.end_ms - ground.start_ms - ground.hold_ms)
            clear_ms = self.floor * tick_ms
            return replace(ground, hold_ms=0, start_ms=start_ms, end_ms=now_ms, clear_ms=clear_ms)
        body = ground.body.held(0)
        start = -((separation.duration_ms(body) - now_ms) // tick_ms)
        if start * tick_ms <= ground.start_ms + ground.hold_ms:
            return ground
        clear_ms = (start + separation.reach(body)) * tick_ms
        return replace(
            ground, hold_ms=0, start_ms=start * tick_ms, end_ms=now_ms, clear_ms=clear_ms
        )

    def _wait_out(self, start_ms: int, clear_ms: int) -> None:
        """A slot has no place in this layout, so everybody waits until it has passed."""
        separation, tick_ms = self._context.separation, self._context.settings.tick_ms
        reach = max(separation.reach(separation.body(name)) for name in separation.lanes)
        self.floor = max(self.floor, -(-clear_ms // tick_ms), -(-start_ms // tick_ms) + reach)

    def _reckon_shut(self) -> None:
        context, shut = self._context, {}
        separation = context.separation
        for ground in self.stuck:
            what = (
                "is blocked in" if ground.status == "blocked" else "has not said that it has left"
            )
            for name in separation.lanes:
                if ground.basis != context.basis or separation.ticks(
                    ground.body, separation.body(name)
                ):
                    shut[name] = f"a vehicle {what} the junction"
        for closure in self.closures.values():
            for name in separation.lanes:
                if closure.movement in (None, name):
                    shut[name] = "an operator has closed this movement"
        self.shut = shut
        context.news[self._name] = None
