"""The messages of the lights: between their controller and the unit, detectors and lamps."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from rsu.protocol.messages import MAX_HOLD_MS, VERSION, Milliseconds, Name, Seq

Colour = Literal["green", "amber", "red"]


class _Part(Struct, frozen=True, omit_defaults=True, gc=False):
    pass


class Wish(_Part, frozen=True):
    """Ground for a head's users, who will cross the line for `hold_ms`, from `earliest` or later.

    An `open` hold is one that will be cut, so nothing is put behind it until then.
    """

    head: Name
    earliest: Milliseconds
    hold_ms: Annotated[int, Meta(ge=1, le=MAX_HOLD_MS)]
    open: bool = False


class Cut(_Part, frozen=True):
    """Nobody will cross the line after `until`, in the hold of this head and `start`."""

    head: Name
    start: Milliseconds
    until: Milliseconds


class Hold(_Part, frozen=True, forbid_unknown_fields=True):
    """From the controller. `occupied` lists every head whose users may still be on its ground,
    so an unknown field, which may be that one misspelt, is refused.

    A hold goes behind the slots, so `ahead_ms` bounds its wait: none is granted further ahead.
    """

    seq: Seq
    probe: Milliseconds | None = None
    book: tuple[Wish, ...] = ()
    shorten: tuple[Cut, ...] = ()
    occupied: tuple[Name, ...] = ()
    ahead_ms: Annotated[int, Meta(ge=5000, le=3_600_000)] | None = None
    v: int = VERSION


class Holding(_Part, frozen=True):
    """Its users may cross the line from `start` to `until`. A rival head may start at `end`."""

    head: Name
    start: Milliseconds
    until: Milliseconds
    end: Milliseconds
    open: bool = False


class Queue(_Part, frozen=True):
    """A lane's connected vehicles: the starts of those yet to cross, and how many have none."""

    slots: tuple[Milliseconds, ...] = ()
    waiting: Annotated[int, Meta(ge=0)] = 0
    emergency: bool = False


class Held(_Part, frozen=True):
    """From the unit: all that the lights hold, after the newest `seq` that it has obeyed.

    `closed` heads get no hold. `refused` says why a wish of this very message got none, and
    `error` why the message changed nothing.
    """

    now: Milliseconds
    seq: Seq | None = None
    probe: Milliseconds | None = None
    holds: tuple[Holding, ...] = ()
    occupied: tuple[Name, ...] = ()
    closed: tuple[Name, ...] = ()
    lanes: dict[Name, Queue] = {}
    refused: dict[Name, str] = {}
    error: str | None = None
    v: int = VERSION


class Seen(_Part, frozen=True):
    """A road user, `distance_m` before its lane's stop line, or if negative past it.

    It is `connected` if it is known to be able to ask for a slot, as from its awareness messages.
    """

    lane: Name
    distance_m: Annotated[float, Meta(ge=-1000, le=1000)]
    speed_mps: Annotated[float, Meta(ge=0, le=100)]
    connected: bool = False


class Detection(_Part, frozen=True):
    """From a detector: all that it sees now, and the crossings' lanes where somebody waits.

    It watches `lanes`, or with none the whole junction.
    """

    seen: tuple[Seen, ...] = ()
    pressed: tuple[Name, ...] = ()
    lanes: tuple[Name, ...] = ()
    v: int = VERSION


class Green(_Part, frozen=True):
    """A lease on a lamp, which goes to amber and to red at these times unless it hears more."""

    start: Milliseconds
    green_until: Milliseconds
    amber_until: Milliseconds


class Aspects(_Part, frozen=True):
    """From the controller: what each head shows. One that is absent is red."""

    now: Milliseconds
    heads: dict[Name, tuple[Green, ...]] = {}
    v: int = VERSION

    def colour(self, head: str, now_ms: int) -> Colour:
        lit = [g for g in self.heads.get(head, ()) if g.start <= now_ms < g.amber_until]
        return (
            "red" if not lit else "green" if any(now_ms < g.green_until for g in lit) else "amber"
        )
