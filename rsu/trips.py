"""What a vehicle truly wants, and what came of it."""

from typing import Literal, NamedTuple, get_args

# The strategy of a vehicle that is known only from its reports.
UNKNOWN_STRATEGY = "unknown"
# In place of a strategy, for those who send nothing.
UNCONNECTED, PEDESTRIAN = "unconnected", "pedestrian"
# The reason of one who had no slot, and crossed by the lamps.
BY_LAMP = "green"

Kind = Literal["slot", "rider", "unconnected", "pedestrian"]
KINDS: tuple[Kind, ...] = get_args(Kind)


class Trip(NamedTuple):
    """One vehicle's true times. With no `strategy`, its fleet picks one."""

    vehicle: str
    earliest_ms: int
    desired_ms: int
    movement: str | None = None
    strategy: str | None = None
    length_m: float | None = None
    speed_mps: float | None = None


class Outcome(NamedTuple):
    """How a trip ended: with a slot at `start_ms`, or else with the `reason` why not.

    The reported times are those of the vehicle's last report. One who went `BY_LAMP` crossed the
    line at `start_ms`, and was out at `end_ms`.
    """

    trip: Trip
    strategy: str
    reported_earliest_ms: int
    reported_desired_ms: int
    revisions: int = 0
    start_ms: int | None = None
    end_ms: int | None = None
    payment: float | None = None
    reason: str | None = None
    intersection: str = ""


def kind_of(outcome: Outcome) -> Kind:
    """A rider is a connected vehicle that crossed on a green."""
    if outcome.strategy == PEDESTRIAN:
        return "pedestrian"
    if outcome.strategy == UNCONNECTED:
        return "unconnected"
    return "rider" if outcome.reason == BY_LAMP else "slot"


def moved(trip: Trip, shift_ms: int) -> Trip:
    return trip._replace(
        earliest_ms=trip.earliest_ms + shift_ms, desired_ms=trip.desired_ms + shift_ms
    )


def claims_falsely(outcome: Outcome) -> bool:
    """Whether the times of its last report are not its true ones."""
    claim = outcome.reported_earliest_ms, outcome.reported_desired_ms
    return claim != (outcome.trip.earliest_ms, outcome.trip.desired_ms)
