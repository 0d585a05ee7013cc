"""The rules for a grant, judged when it is first seen."""

import math

from rsu.logs.check.junction import Junction, Watched
from rsu.logs.check.spacing import Shape
from rsu.logs.check.watch import KEEP_MS, Watch, quoted
from rsu.protocol import Allocation, Report

# A status may overtake a grant that waits for the disk.
_DISK_MS = 1000
_LATEST_MS = 2**50


def earliest_of(report: Report | None) -> float:
    if report is None or report.desired is None:
        return -math.inf
    return report.desired if report.earliest is None else report.earliest


def has_usable_start(answer: Allocation) -> bool:
    return answer.start is not None and abs(answer.start) <= _LATEST_MS


def judge_grant(watch: Watch, junction: Junction, vehicle: Watched, answer: Allocation) -> None:
    start_ms, report = answer.start, vehicle.report
    if start_ms is None or not has_usable_start(answer):
        watch.flag("answer", junction, vehicle.name, "was granted no usable `start`")
        return
    vehicle.holds_place_ms = start_ms
    if start_ms < (earliest_ms := earliest_of(report)):
        what = f"starts at {start_ms}, {math.ceil(earliest_ms - start_ms)} ms before its earliest"
        watch.flag("earliest", junction, vehicle.name, what)
    if vehicle.slot is not None:
        return
    _judge_lead(watch, junction, vehicle, start_ms)
    shape = junction.spacing.shape(report)
    clear_ms = max(start_ms + (shape.reach_ms if shape else 0), min(answer.end or 0, _LATEST_MS))
    clear_ms += junction.settings.tick_ms - junction.offset_ms
    vehicle.keep_ms = max(vehicle.keep_ms, clear_ms + KEEP_MS)
    if watch.inside and (shape is None or report is None or report.type != "report"):
        what = "was granted a slot, with no report of a movement that the layout has"
        watch.flag("answer", junction, vehicle.name, what)
    if shape is None:
        watch.findings.unjudged += 1
        return
    _judge_neighbours(watch, junction, vehicle, start_ms, shape)
    junction.add(vehicle, start_ms, shape)


def _judge_lead(watch: Watch, junction: Junction, vehicle: Watched, start_ms: int) -> None:
    granted_ms = watch.now_ms if watch.inside else vehicle.granted_after_ms
    vehicle.granted_after_ms = -math.inf
    # A grant that no repeated report called for is new, and so is younger than the last status.
    if junction.clock_ms is not None and not vehicle.repeated and granted_ms > -math.inf:
        granted_ms = max(granted_ms, junction.clock_ms - _DISK_MS)
    if start_ms < granted_ms + junction.settings.lead_ms:
        what = (
            f"starts at {start_ms}, {'' if watch.inside else 'at most '}"
            f"{start_ms - granted_ms:.0f} ms after its grant; "
            f"the lead is {junction.settings.lead_ms} ms"
        )
        watch.flag("lead", junction, vehicle.name, what)


def _judge_neighbours(
    watch: Watch, junction: Junction, vehicle: Watched, start_ms: int, shape: Shape
) -> None:
    if (close := junction.too_close(start_ms, shape)) is not None:
        (other_ms, name, _, other), needed_ms = close
        what = (
            f"starts at {start_ms}, {abs(start_ms - other_ms)} ms from {quoted(name)}; "
            f"the layout needs {math.ceil(needed_ms - 1e-6)} ms"
        )
        watch.flag("separation", junction, vehicle.name, what, other)
    elif (slot := junction.swapped(vehicle, start_ms, shape)) is not None:
        other_ms, name, _, other = slot
        side, place = ("before", "ahead of") if start_ms < other_ms else ("after", "behind")
        what = f"starts at {start_ms}, {side} {quoted(name)}, which is {place} it in its lane"
        watch.flag("lane_order", junction, vehicle.name, what, other)
