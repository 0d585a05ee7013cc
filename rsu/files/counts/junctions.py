"""A layout to match some traffic."""

import math
from collections.abc import Collection, Mapping
from itertools import combinations

from rsu.errors import InputError
from rsu.files.counts.account import Account
from rsu.files.counts.streams import Stream
from rsu.four_arm import ARMS, Arm, FourArm, build_layout
from rsu.four_arm.arms import goal
from rsu.layout import MAX_MOVEMENTS, SINGLE, Layout, Movement

# About what a lane carries at a signal that is green for a third of the time.
LANE_PER_HOUR = 600

_MOST_LANES = 4
_FOLLOW_MS = 1000


def matching_layout(
    streams: Collection[Stream], peaks_per_hour: Mapping[str, float], account: Account
) -> Layout:
    """`peaks_per_hour` has each arm's vehicles in its busiest hour."""
    if peaks_per_hour:
        layout = build_layout(_four_arm(streams, peaks_per_hour))
        account.layout = layout.spec
        account.assumed.append(
            f"Traffic keeps right, and an arm has a lane for each {LANE_PER_HOUR} vehicles of its "
            "busiest hour. Give the junction as it is built with --layout four-arm:..."
        )
        return layout
    phases = {stream.movement: stream.phase for stream in streams}
    if list(phases) == [""]:
        account.layout = SINGLE.name
        account.assumed.append("The file names no movements, so all vehicles conflict.")
        return SINGLE
    if len(phases) > MAX_MOVEMENTS:
        raise InputError(
            f"there are {len(phases):,} movements, and a layout has at most {MAX_MOVEMENTS}"
        )
    names = sorted(phases)
    conflicts: dict[str, list[str]] = {name: [] for name in names}
    for a, b in combinations(names, 2):
        if not _run_together(phases[a], phases[b]):
            conflicts[a].append(b)
    account.assumed.append(
        "Each detector is a lane, and phases conflict as in NEMA's dual ring. "
        "For a junction with arms, say where each comes from, as in --map p2=NBT."
        if any(phases.values())
        else "Each movement is a lane that conflicts with all others, since the file gives no "
        "compass. For a junction with arms, say where each comes from: --map NAME=NBT."
    )
    movements = {name: Movement(name, tuple(conflicts[name])) for name in names}
    return Layout(movements, follow_ms=_FOLLOW_MS)


def _run_together(a: int | None, b: int | None) -> bool:
    """Ring one has the phases 1 to 4, and ring two 5 to 8. A barrier follows 2 and 6."""
    if a is None or b is None or a == b:
        return a is not None and a == b
    sides = ({1, 2, 5, 6}, {3, 4, 7, 8})
    return (a <= 4) != (b <= 4) and any({a, b} <= side for side in sides)


def _four_arm(streams: Collection[Stream], peaks_per_hour: Mapping[str, float]) -> FourArm:
    """With only those ways in and out that somebody takes."""
    ways = [(stream.way, stream.on_foot) for stream in streams if stream.way]
    exits = {goal(way.arm, str(way.turn)) for way, on_foot in ways if not on_foot}
    crossings = {way.arm for way, on_foot in ways if on_foot}
    arms = {}
    for arm in ARMS:
        lanes = min(_MOST_LANES, math.ceil(peaks_per_hour.get(arm, 0) / LANE_PER_HOUR))
        if lanes or arm in exits | crossings:
            arms[arm] = Arm(lanes, exit=arm in exits or not lanes, crossing=arm in crossings)
    return FourArm(arms)
