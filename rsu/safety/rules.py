"""The rules for a grant, judged when it is first seen."""

import math

from rsu.protocol import Allocation, Report
from rsu.safety.ground import judge_access
from rsu.safety.lights import judge_slot
from rsu.safety.scene import Scene, Watched
from rsu.safety.spacing import Shape
from rsu.safety.watch import DISK_MS, KEEP_MS, Watch, quoted

_LATEST_MS = 2**50


def earliest_of(report: Report | None) -> float:
    if report is None or report.desired is None:
        return -math.inf
    return report.desired if report.earliest is None else report.earliest


def has_usable_start(answer: Allocation) -> bool:
    return answer.start is not None and abs(answer.start) <= _LATEST_MS


def judge_grant(watch: Watch, scene: Scene, vehicle: Watched, answer: Allocation) -> None:
    start_ms, report = answer.start, vehicle.report
    if start_ms is None or not has_usable_start(answer):
        watch.flag("answer", scene, vehicle.name, "was granted no usable `start`")
        return
    vehicle.holds_place_ms = start_ms
    if start_ms < (earliest_ms := earliest_of(report)):
        what = f"starts at {start_ms}, {math.ceil(earliest_ms - start_ms)} ms before its earliest"
        watch.flag("earliest", scene, vehicle.name, what)
    if vehicle.slot is not None:
        return
    _judge_lead(watch, scene, vehicle, start_ms)
    shape = scene.spacing.shape(report)
    if shape is not None and report is None and answer.hold_ms:
        shape = shape._replace(reach_ms=shape.reach_ms + answer.hold_ms, hold_ms=answer.hold_ms)
    clear_ms = max(start_ms + (shape.reach_ms if shape else 0), min(answer.end or 0, _LATEST_MS))
    clear_ms += scene.settings.tick_ms - scene.offset_ms
    vehicle.keep_ms = max(vehicle.keep_ms, clear_ms + KEEP_MS)
    if watch.inside and (shape is None or report is None or report.type != "report"):
        what = "was granted a slot, with no report of a movement that the layout has"
        watch.flag("answer", scene, vehicle.name, what)
    if shape is None:
        watch.findings.unjudged += 1
        return
    _judge_neighbours(watch, scene, vehicle, start_ms, shape)
    if scene.bars or scene.closed or scene.lit:
        judge_access(watch, scene, vehicle, start_ms, shape)
    scene.add(vehicle, start_ms, shape)
    vehicle.end_ms = start_ms if answer.end is None else answer.end
    if scene.lit is not None:
        judge_slot(watch, scene, vehicle, start_ms, shape)
    if watch.inside:
        watch.await_done(scene, vehicle)
    if answer.emergency:
        # Its convoy does not wait for one that fails to answer a revocation.
        for other in scene.vehicles.values():
            if other.lane == shape.lane and other.answer and other.answer.status == "rejected":
                other.holds_place_ms = -math.inf


def _judge_lead(watch: Watch, scene: Scene, vehicle: Watched, start_ms: int) -> None:
    granted_ms = watch.now_ms if watch.inside else vehicle.granted_after_ms
    vehicle.granted_after_ms = -math.inf
    # A grant that no repeated report called for is new, and so is younger than the last status.
    if scene.clock_ms is not None and not vehicle.repeated and granted_ms > -math.inf:
        granted_ms = max(granted_ms, scene.clock_ms - DISK_MS)
    if start_ms < granted_ms + scene.settings.lead_ms:
        what = (
            f"starts at {start_ms}, {'' if watch.inside else 'at most '}"
            f"{start_ms - granted_ms:.0f} ms after its grant; "
            f"the lead is {scene.settings.lead_ms} ms"
        )
        watch.flag("lead", scene, vehicle.name, what)


def _judge_neighbours(
    watch: Watch, scene: Scene, vehicle: Watched, start_ms: int, shape: Shape
) -> None:
    if (close := scene.too_close(start_ms, shape)) is not None:
        (other_ms, _, _, other), needed_ms = close
        what = (
            f"starts at {start_ms}, {abs(start_ms - other_ms)} ms from {quoted(other.name)}; "
            f"the layout needs {math.ceil(needed_ms - 1e-6)} ms"
        )
        watch.flag("separation", scene, vehicle.name, what, other)
    elif slot := scene.swapped(vehicle, start_ms, shape, watch.unit_latest_ms(scene)):
        other_ms, name, _, other = slot
        side, place = ("before", "ahead of") if start_ms < other_ms else ("after", "behind")
        what = f"starts at {start_ms}, {side} {quoted(name)}, which is {place} it in its lane"
        watch.flag("lane_order", scene, vehicle.name, what, other)
