"""A layout as plain data: what a layout file holds. The scheduler and the checker each read it."""

import contextlib
import hashlib
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from rsu.errors import InputError

LAYOUT_VERSION = 1
MAX_MOVEMENTS = 256
MIN_SPEED_MPS = 1.0
# Of the crossings in the layouts that we build. It sets the time that a walk takes to clear.
WALKING_MPS = 1.2
MAX_WALKING_MPS = 2.0

Name = Annotated[str, Meta(min_length=1, max_length=128)]
Duration = Annotated[int, Meta(ge=1, le=600_000)]
Metres = Annotated[float, Meta(ge=-1e7, le=1e7)]
Positive = Annotated[float, Meta(gt=0, le=1000)]


class _Part(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Movement(_Part, frozen=True):
    """One way through the junction.

    `conflicts` need be named on one side only. A movement with no `lane` conflicts with itself,
    and its vehicles may pass in any order. `path` is its centre line from the stop line on, in
    metres, and `speed_mps` is the speed of a vehicle that reports none. A `crossing` is for people
    on foot, who walk its path either way at that speed.
    """

    lane: Name | None = None
    conflicts: tuple[Name, ...] = ()
    path: tuple[tuple[Metres, Metres], ...] = ()
    speed_mps: Positive = 10.0
    crossing: bool = False


class Gap(_Part, frozen=True):
    """`second` starts at least `ms` after `first`. It replaces the layout's default."""

    first: Name
    second: Name
    ms: Duration


class Zone(_Part, frozen=True):
    """Ground that two movements share: where it begins and ends along each path.

    With `over_m`, they share it only if the vehicle on `first` is longer than that.
    """

    first: Name
    second: Name
    first_m: tuple[Metres, Metres]
    second_m: tuple[Metres, Metres]
    over_m: Positive | None = None


class Head(_Part, frozen=True):
    """A signal head, where it is more than the lamp of the one lane of its name.

    It may be green with the heads that it `shares` ground with, whose users yield by sight; one
    side is enough. `conflicts` are further movements that get no slot while it holds.
    """

    lanes: tuple[Name, ...] = ()
    shares: tuple[Name, ...] = ()
    conflicts: tuple[Name, ...] = ()


class Layout(_Part, frozen=True):
    """A junction's movements and how far apart their vehicles must start.

    `conflict_ms` holds between conflicting movements and `follow_ms` within a lane; each defaults
    to the crossing plus a tick. A vehicle enters a zone `margin_ms` after the one before has left
    it. `length_m` is the length of a vehicle that reports none, and one over `max_length_m` is
    refused. A green ends with `amber_ms`, and one that conflicts begins `all_red_ms` after that.
    `spec` is the `four-arm` text that the layout was built from, if any.
    """

    movements: dict[Name, Movement]
    name: Name = "custom"
    version: int = LAYOUT_VERSION
    conflict_ms: Duration | None = None
    follow_ms: Duration | None = None
    gaps: tuple[Gap, ...] = ()
    zones: tuple[Zone, ...] = ()
    margin_ms: Annotated[int, Meta(ge=0, le=60_000)] = 1000
    length_m: Positive = 5.0
    heads: dict[Name, Head] = {}
    amber_ms: Annotated[int, Meta(ge=1000, le=10_000)] = 3000
    all_red_ms: Annotated[int, Meta(ge=0, le=10_000)] = 2000
    spec: Annotated[str, Meta(max_length=1024)] | None = None
    max_length_m: Positive | None = None

    def __post_init__(self) -> None:
        if self.version != LAYOUT_VERSION:
            raise InputError(
                f"the layout has version {self.version}; this release reads {LAYOUT_VERSION}"
            )
        if not 1 <= len(self.movements) <= MAX_MOVEMENTS:
            raise InputError(
                f"a layout has 1 to {MAX_MOVEMENTS} movements, not {len(self.movements)}"
            )
        named = [name for movement in self.movements.values() for name in movement.conflicts]
        named += [name for gap in self.gaps for name in (gap.first, gap.second)]
        named += [name for zone in self.zones for name in (zone.first, zone.second)]
        named += [name for head in self.heads.values() for name in head.conflicts]
        for name in named:
            if name not in self.movements:
                raise InputError(f"the layout refers to {name!r}, which is not among its movements")
        if len({(gap.first, gap.second) for gap in self.gaps}) < len(self.gaps):
            raise InputError("the layout gives two gaps for one ordered pair of movements")
        for zone in self.zones:
            if zone.first_m[0] > zone.first_m[1] or zone.second_m[0] > zone.second_m[1]:
                raise InputError(
                    f"the zone of {zone.first!r} and {zone.second!r} ends before it begins"
                )
        if self.max_length_m and not (self.zones and self.length_m <= self.max_length_m):
            raise InputError("`max_length_m` needs zones, and must not be less than `length_m`")
        self._check_lights()

    def head_of_lanes(self) -> dict[str, str]:
        """Each lane's signal head."""
        heads = {way.lane: way.lane for way in self.movements.values() if way.lane is not None}
        return heads | {lane: name for name, head in self.heads.items() for lane in head.lanes}

    def _check_lights(self) -> None:
        lanes = {way.lane for way in self.movements.values()}
        listed = [lane for name, head in self.heads.items() for lane in head.lanes or (name,)]
        for lane in listed:
            if lane not in lanes:
                raise InputError(f"a head is for {lane!r}, which is not among the layout's lanes")
            if listed.count(lane) > 1:
                raise InputError(f"the lane {lane!r} has two heads")
        heads = self.head_of_lanes()
        for name, head in self.heads.items():
            if name in lanes and head.lanes and heads[name] == name and name not in head.lanes:
                raise InputError(f"the head {name!r} has the name of a lane that is not its own")
            if unknown := [other for other in head.shares if other not in heads.values()]:
                raise InputError(f"the head {name!r} shares with {unknown[0]!r}, which is no head")
        walks: dict[str, bool] = {}
        for name, way in self.movements.items():
            if way.crossing and (way.lane is None or len(set(way.path)) < 2):
                raise InputError(f"the crossing {name!r} needs a `lane` of its own, and a `path`")
            if way.crossing and way.speed_mps > MAX_WALKING_MPS:
                raise InputError(
                    f"the crossing {name!r} needs a walking `speed_mps`, such as 1.2; "
                    f"the most is {MAX_WALKING_MPS}"
                )
            if way.lane and walks.setdefault(heads[way.lane], way.crossing) != way.crossing:
                raise InputError(f"the head {heads[way.lane]!r} is for people and for vehicles")

    def digest(self) -> str:
        """A short name for the whole content."""
        text = msgspec.json.encode(self, order="sorted")
        # As a file or a log gives it back: one made in Python may have 7 for 7.0, or [] for ().
        with contextlib.suppress(msgspec.ValidationError):
            text = msgspec.json.encode(msgspec.json.decode(text, type=Layout), order="sorted")
        return hashlib.blake2b(text, digest_size=8).hexdigest()


def _four_way() -> Layout:
    """Four arms of one lane each, for right-hand traffic. Movements are named by origin."""
    arms = ("north", "east", "south", "west")
    turns = {"left": 1, "straight": 2, "right": 3}
    # Entries (even) and exits (odd) alternate clockwise around the junction's edge.
    chords = {
        f"{arm}-{turn}": (2 * index, 2 * ((index + step) % 4) + 1)
        for index, arm in enumerate(arms)
        for turn, step in turns.items()
    }

    def meet(a: tuple[int, int], b: tuple[int, int]) -> bool:
        inside = [(end - a[0]) % 8 < (a[1] - a[0]) % 8 for end in b]
        return a[0] != b[0] and (a[1] == b[1] or inside[0] != inside[1])

    return Layout(
        name="four-way",
        follow_ms=1000,
        movements={
            name: Movement(
                lane=arms[chord[0] // 2],
                conflicts=tuple(other for other in chords if meet(chord, chords[other])),
                path=_curve(*chord),
            )
            for name, chord in chords.items()
        },
    )


def _curve(entry: int, leave: int) -> tuple[tuple[float, float], ...]:
    edge = [(-2, 8), (2, 8), (8, 2), (8, -2), (2, -8), (-2, -8), (-8, -2), (-8, 2)]
    (x0, y0), (x2, y2) = edge[entry], edge[leave]
    if (leave - entry) % 8 == 5:
        return ((float(x0), float(y0)), (float(x2), float(y2)))
    x1, y1 = (x0, y2) if entry % 4 == 0 else (x2, y0)

    def along(t: float, a: int, b: int, c: int) -> float:
        return round((1 - t) ** 2 * a + 2 * t * (1 - t) * b + t**2 * c, 2)

    return tuple((along(k / 8, x0, x1, x2), along(k / 8, y0, y1, y2)) for k in range(9))


SINGLE = Layout(name="single", movements={"through": Movement()})
FOUR_WAY = _four_way()
BUILT_IN_LAYOUTS = {layout.name: layout for layout in (SINGLE, FOUR_WAY)}
