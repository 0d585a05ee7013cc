"""What can keep ground from being granted, and how a slot's ground changes hands.

Ground is held while anybody may be on it. So it has a life of its own, beside its vehicle's record:
a vehicle can withdraw, or be told to stop, and still be in the junction. `TRANSITIONS` is all that
can happen to it. An event with no entry changes nothing.
"""

from typing import Literal

from msgspec import Struct

from rsu.scheduling import Body

State = Literal["booked", "revoked", "in_use", "overdue", "blocked"]
Event = Literal["withdrawn", "moved_on", "done", "blocked", "revoked", "silence", "opened"]

EVENTS: dict[Event, str] = {
    "withdrawn": "any newer message, before the slot may have begun",
    "moved_on": "a report, `cancel` or bad message after that",
    "done": "`done` after that",
    "blocked": "`blocked` after that",
    "revoked": "the unit revokes the grant",
    "silence": "no message by `done_within_ms` after its end",
    "opened": "an operator says that the vehicle is not there",
}

# None is free ground. The first three states also end once the slot is clear.
TRANSITIONS: dict[State, dict[Event, State | None]] = {
    "booked": {
        "withdrawn": None,
        "moved_on": "in_use",
        "done": "in_use",
        "blocked": "blocked",
        "revoked": "revoked",
        "silence": "overdue",
    },
    "revoked": {
        "withdrawn": None,
        "moved_on": "in_use",
        "done": "in_use",
        "blocked": "blocked",
        "silence": "overdue",
        "opened": None,
    },
    "in_use": {"blocked": "blocked", "opened": None},
    "overdue": {"moved_on": "in_use", "done": "in_use", "blocked": "blocked", "opened": "in_use"},
    "blocked": {"done": "in_use", "opened": "in_use"},
}

# In these a vehicle may stand in the junction, for any length of time.
STUCK: tuple[State, ...] = ("overdue", "blocked")


class _Kept(Struct, frozen=True, omit_defaults=True, gc=False, tag_field="kind"):
    intersection: str


class Ground(_Kept, frozen=True, tag="ground"):
    """The ground of the slot that `vehicle` was granted for its message `seq`, or a later one.

    It delays nobody from `clear_ms` on, unless it is stuck. `basis` is as in `Record`.
    """

    vehicle: str
    status: State
    seq: int
    basis: str
    arrival: int
    movement: str
    length_m: float
    speed_mps: float
    hold_ms: int
    start_ms: int
    end_ms: int
    clear_ms: int

    @property
    def key(self) -> str:
        return f"/{self.arrival}/{self.start_ms}/{self.vehicle}"

    @property
    def body(self) -> Body:
        return Body(self.movement, self.length_m, self.speed_mps).held(self.hold_ms)


class Closure(_Kept, frozen=True, tag="closure"):
    """An operator has closed this movement, or with None all of them."""

    movement: str | None = None

    @property
    def key(self) -> str:
        return f"/closed/{self.movement or ''}"


class Handover(_Kept, frozen=True, tag="handover"):
    """Another unit has granted slots here, which will all have passed by `clear_ms`."""

    clear_ms: int

    @property
    def key(self) -> str:
        return ""


class HeldSlot(_Kept, frozen=True, tag="hold"):
    """The users of a head may cross the line from `start_ms` to `until_ms`.

    A head that clashes may start at `end_ms`, and any slot at `clear_ms`. It is `open` until cut.
    """

    head: str
    basis: str
    start_ms: int
    until_ms: int
    end_ms: int
    clear_ms: int
    open: bool = False

    @property
    def key(self) -> str:
        return self.key_of(self.head, self.start_ms)

    @staticmethod
    def key_of(head: str, start_ms: int) -> str:
        return f"/hold/{start_ms}/{head}"

    def is_open(self, now_ms: int) -> bool:
        return self.open and now_ms < self.until_ms


class Lights(_Kept, frozen=True, tag="lights"):
    """The controller's newest `seq`, and the heads whose users may still be in the junction."""

    seq: int
    basis: str
    occupied: tuple[str, ...]
    forget_ms: int
    ahead_ms: int | None = None

    @property
    def key(self) -> str:
        return "/lights"
