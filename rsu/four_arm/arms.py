"""A junction's arms, and which lane leads to which."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from rsu.errors import InputError

ARMS = ("north", "east", "south", "west")
# How many arms a turn moves on, clockwise.
TURNS = {"left": 1, "straight": 2, "right": 3}


def goal(arm: str, turn: str) -> str:
    """The arm by which a vehicle from `arm` leaves."""
    return ARMS[(ARMS.index(arm) + TURNS[turn]) % 4]


class Arm(NamedTuple):
    """Its turn lanes are in addition to its `lanes`. It has as many lanes out as lead into it."""

    lanes: int = 1
    left_lanes: int = 0
    right_lanes: int = 0
    exit: bool = True
    crossing: bool = False

    @property
    def entries(self) -> int:
        return self.lanes + self.left_lanes + self.right_lanes


class Link(NamedTuple):
    """A movement, from a lane of `arm` to one of `goal`. Lanes count from 0 at the kerb."""

    name: str
    arm: str
    turn: str
    lane: int
    goal: str
    goal_lane: int


@dataclass(frozen=True)
class FourArm:
    """`arms` has those that exist."""

    arms: Mapping[str, Arm]
    left_hand: bool = False

    def __post_init__(self) -> None:
        for name, arm in self.arms.items():
            turns = self.turns(name)
            if not (arm.entries or arm.exit):
                raise InputError(f"the {name} arm has no way in or out. Say no-{name}")
            if arm.entries and not turns:
                raise InputError(f"vehicles from the {name} have no arm to leave by")
            for turn, count in (("left", arm.left_lanes), ("right", arm.right_lanes)):
                if count and turn not in turns:
                    raise InputError(
                        f"the {name} arm has a {turn} lane, but no exit to the {goal(name, turn)}"
                    )
            if arm.crossing and not (arm.entries or self.exits(name)):
                raise InputError(f"no lane uses the {name} arm, so it has no crossing")
        if not self.links:
            raise InputError("no lane leads into the junction")

    @property
    def near(self) -> str:
        """The turn that follows the kerb."""
        return "left" if self.left_hand else "right"

    @property
    def far(self) -> str:
        """The turn across oncoming traffic."""
        return "right" if self.left_hand else "left"

    @property
    def crossings(self) -> dict[str, str]:
        """The arm of each crossing, by its name as a movement."""
        return {f"{name}-crossing": name for name, arm in self.arms.items() if arm.crossing}

    def turns(self, arm: str) -> list[str]:
        exits = [name for name, other in self.arms.items() if other.exit]
        return [turn for turn in TURNS if goal(arm, turn) in exits]

    def turn_lanes(self, arm: str, turn: str) -> int:
        if arm not in self.arms:
            return 0
        return self.arms[arm].left_lanes if turn == "left" else self.arms[arm].right_lanes

    def lanes_for(self, arm: str, turn: str) -> range:
        """The lanes from which a vehicle may make this turn."""
        turns, general, count = self.turns(arm), self.arms[arm].lanes, self.arms[arm].entries
        if turn not in turns:
            return range(0)
        if turn == "straight":
            first = self.turn_lanes(arm, self.near)
            return range(first, first + general)
        other = "right" if turn == "left" else "left"
        own, others = self.turn_lanes(arm, turn), self.turn_lanes(arm, other)
        if "straight" in turns:
            width = own or min(general, 1)
        elif other not in turns:
            width = count
        elif bool(own) == bool(others):
            width = own + (general + 1) // 2
        else:
            width = own or general
        return range(width) if turn == self.near else range(count - width, count)

    def exits(self, arm: str) -> int:
        """Its lanes out."""
        ways = ((other, turn) for other in self.arms for turn in TURNS if goal(other, turn) == arm)
        return max((len(self.lanes_for(*way)) for way in ways), default=0)

    def lane_name(self, arm: str, lane: int) -> str:
        return arm if self.arms[arm].entries == 1 else f"{arm}-{lane + 1}"

    @cached_property
    def links(self) -> tuple[Link, ...]:
        return tuple(link for arm in self.arms for turn in TURNS for link in self._links(arm, turn))

    def _links(self, arm: str, turn: str) -> Iterator[Link]:
        lanes, to = self.lanes_for(arm, turn), goal(arm, turn)
        first = 0 if turn == self.near else self.exits(to) - len(lanes)
        for goal_lane, lane in enumerate(lanes, first):
            name = f"{arm}-{turn}" if len(lanes) == 1 else f"{arm}-{turn}-{lane + 1}"
            yield Link(name, arm, turn, lane, to, goal_lane)

    def kerbs(self, arm: str) -> tuple[float, float]:
        """How many lanes' widths from the arm's axis its kerbs are: that of its way in, and out.

        Lanes for the far turn lie on the axis, so that those straight on line up with their exits.
        """
        median = max(self.turn_lanes(name, self.far) for name in (arm, goal(arm, "straight")))
        beside = self.arms[arm].entries - self.turn_lanes(arm, self.far)
        return median / 2 + beside, median / 2 + self.exits(arm)
