"""Follows each vehicle's messages, to tell which are new and which slot it holds.

From outside, messages may be late, repeated, out of order or from before the watch began. So what
is kept are bounds and not facts, and only what no such accident explains is a violation.
"""

import math

from rsu.protocol import Allocation, PayloadError, Report, decode_allocation, decode_report
from rsu.safety.ground import block, give_up, stalled_on, unblock
from rsu.safety.rules import earliest_of, has_usable_start, judge_grant
from rsu.safety.scene import Scene, Watched
from rsu.safety.watch import KEEP_MS, Watch

# After this much quiet, a lower `seq` is another vehicle under the same name.
_SETTLED_MS = 30_000
# For this long, one that was told to wait keeps its place in its lane.
_PLACE_MS = 10_000


def take_report(watch: Watch, scene: Scene, name: str, payload: bytes) -> int | None:
    """Returns the message's `seq`, if that can be read."""
    vehicle = scene.vehicles.get(name)
    if vehicle is not None and payload and payload == vehicle.payload:
        vehicle.repeated, vehicle.other = True, vehicle.report
        return vehicle.seq
    report: Report | None
    try:
        report = decode_report(payload).content
        seq = report.seq
    except PayloadError as error:
        if error.seq is None:
            return None
        report, seq = None, error.seq
    vehicle = vehicle or watch.vehicle(scene, name)
    if seq > vehicle.seq:
        _begin(watch, scene, vehicle, seq, report, asked=True)
        if name in scene.bars and (report is None or report.type != "blocked"):
            unblock(watch, scene, name, only_silent=report is None or report.type != "done")
        vehicle.payload = payload
        return seq
    vehicle.repeated, vehicle.other = True, report
    if seq < vehicle.seq or watch.inside:
        return seq
    if not vehicle.asked:
        # The answer overtook its report.
        vehicle.asked, vehicle.report, vehicle.payload = True, report, payload
        answer = vehicle.answer
        if answer is not None and answer.status == "granted" and has_usable_start(answer):
            watch.findings.unjudged -= vehicle.slot is None
            judge_grant(watch, scene, vehicle, answer)
    elif report != vehicle.report:
        vehicle.report = None  # Two reports share a `seq`, and either may be the one taken.
    return seq


def take_allocation(watch: Watch, scene: Scene, name: str, payload: bytes) -> Allocation | None:
    """Returns the allocation, if it can be read."""
    try:
        answer = decode_allocation(payload)
    except PayloadError:
        # It may have been a grant.
        watch.findings.grants += 1
        watch.findings.unjudged += 1
        return None
    if answer.seq is None:
        return answer
    vehicle = scene.vehicles.get(name) or watch.vehicle(scene, name)
    old = vehicle.answer
    if answer.seq > vehicle.seq:
        _begin(watch, scene, vehicle, answer.seq, None, asked=False)
        if answer.status != "blocked":
            unblock(watch, scene, name)  # Its `done` may be among what was missed.
    elif answer.seq == vehicle.seq and old and "revoked" in (answer.reason, old.reason):
        _take_revocation(watch, scene, vehicle, answer)
        return answer
    elif answer.seq < vehicle.seq or (old is not None and old.status != "pending"):
        if not _starts_over(watch, scene, vehicle, answer):
            return answer
        other = vehicle.other
        report = other if other is not None and other.seq == answer.seq else None
        if report is None and answer.seq == vehicle.seq:
            report = vehicle.report
        vehicle.holds_place_ms, vehicle.left = -math.inf, False
        _begin(watch, scene, vehicle, answer.seq, report, asked=report is not None)
    if vehicle.answer is None:
        _place(watch, scene, vehicle, answer)
    vehicle.answer = answer
    if answer.status == "granted":
        watch.findings.grants += 1
        judge_grant(watch, scene, vehicle, answer)
    elif answer.status == "pending":
        if answer.expected is not None and answer.expected < watch.now_ms + 2**40:
            # Under overload it waits for long after the time that it asked for.
            vehicle.keep_ms = max(vehicle.keep_ms, answer.expected - scene.offset_ms + KEEP_MS)
        if old is None:
            vehicle.granted_after_ms = watch.unit_reached_ms(scene)
    elif answer.reason in ("closed", "revoked"):
        vehicle.holds_place_ms = watch.now_ms + _PLACE_MS if watch.inside else -math.inf
    else:
        vehicle.holds_place_ms, vehicle.left = -math.inf, True
    if answer.status == "blocked" or (vehicle.report and vehicle.report.type == "blocked"):
        _take_block(watch, scene, vehicle, answer)
    return answer


def _take_revocation(watch: Watch, scene: Scene, vehicle: Watched, answer: Allocation) -> None:
    """The slot stays where it is, since its holder may not hear."""
    if answer.reason == "revoked":
        if not vehicle.revoked:
            vehicle.holds_place_ms = watch.now_ms + _PLACE_MS if watch.inside else -math.inf
        vehicle.answer, vehicle.revoked = answer, True
    elif watch.inside and watch.now_ms < vehicle.keep_ms - KEEP_MS:
        watch.flag("moved", scene, vehicle.name, f"was told {answer.status} after its revocation")


def _take_block(watch: Watch, scene: Scene, vehicle: Watched, answer: Allocation) -> None:
    if answer.status != "blocked":
        if watch.inside and stalled_on(watch, scene, vehicle):
            what = f"said that it is blocked in its slot, and was told {answer.status}"
            watch.flag("blocked", scene, vehicle.name, what)
    elif bars := scene.bars.get(vehicle.name):
        bars[:] = [bar._replace(silent=False) for bar in bars]
    else:
        for trace in stalled_on(watch, scene, vehicle):
            block(watch, scene, vehicle, trace)


def _starts_over(watch: Watch, scene: Scene, vehicle: Watched, answer: Allocation) -> bool:
    """Whether an answer that is at odds with the last one replaces it, or is merely late."""
    old, quiet_ms = vehicle.answer, watch.now_ms - vehicle.changed_ms
    if old is None or old.status == "pending":
        return not watch.inside and quiet_ms > 2 * _SETTLED_MS
    if (answer.seq, answer.status, answer.start) == (old.seq, old.status, old.start):
        return False
    same_seq, settled = answer.seq == vehicle.seq, quiet_ms > _SETTLED_MS
    if old.status != "granted" or old.start is None:
        # A unit that is full keeps no note of whom it has refused.
        return watch.inside or settled or (same_seq and answer.status == "granted")
    # From outside, a pending answer or a refusal for want of room may be older than the grant.
    later = watch.inside or (answer.status != "pending" and answer.reason != "full")
    if watch.now_ms + scene.offset_ms > max(old.start, old.end or old.start):
        return settled or (same_seq and later)
    if same_seq and later:
        change = f"moved to {answer.start}" if answer.status == "granted" else answer.status
        what = f"held a grant for {old.start}, which was {change.replace('pending', 'reopened')}"
        watch.flag("moved", scene, vehicle.name, what)
    return same_seq and later


def _begin(
    watch: Watch,
    scene: Scene,
    vehicle: Watched,
    seq: int,
    report: Report | None,
    *,
    asked: bool,
) -> None:
    """The vehicle has a newer message, so whatever it held is void. `asked`: we saw it sent."""
    now_ms, known = watch.now_ms, vehicle.seq >= 0
    if vehicle.doubts:
        for doubt in vehicle.doubts if seq > vehicle.seq else ():
            if doubt and (not asked or now_ms <= doubt[0].time_ms + watch.slack_ms):
                watch.findings.withdraw(doubt.pop())
        vehicle.doubts = ()
    give_up(watch, scene, vehicle, seq, seen=asked and seq > vehicle.seq)
    if known and (vehicle.answer is None or (not watch.inside and seq > vehicle.seq + 1)):
        vehicle.holds_place_ms = -math.inf
    if asked and (vehicle.left or not known):
        vehicle.joined_from = watch.steps if watch.inside else now_ms - watch.slack_ms
    vehicle.fresh = not known or (vehicle.fresh and vehicle.answer is None)
    vehicle.left = vehicle.repeated = vehicle.revoked = False
    vehicle.seq, vehicle.report, vehicle.payload, vehicle.answer = seq, report, b"", None
    vehicle.asked, vehicle.changed_ms = asked, now_ms
    vehicle.granted_after_ms = watch.unit_reached_ms(scene) if asked else -math.inf
    keep_ms: float = now_ms
    if report is not None and report.desired is not None:
        wanted_ms = max(report.desired, report.earliest or report.desired) - scene.offset_ms
        keep_ms = max(keep_ms, min(wanted_ms, now_ms + scene.settings.horizon_ms))
    vehicle.keep_ms = max(vehicle.keep_ms, keep_ms + 2 * scene.settings.tick_ms + KEEP_MS)


def _place(watch: Watch, scene: Scene, vehicle: Watched, answer: Allocation) -> None:
    """The first answer to a message shows that the unit has it: bound its place in the lane."""
    shape = scene.spacing.shape(vehicle.report)
    lane = None if shape is None else shape.lane
    if vehicle.fresh and not watch.inside:
        since_ms = scene.since_ms if scene.since_ms is not None else watch.since_ms
        assert since_ms is not None
        watched_ms = vehicle.first_ms - watch.slack_ms - since_ms
        if not _is_newcomer(scene, watched_ms, watch.now_ms, answer, lane):
            vehicle.joined_from = vehicle.granted_after_ms = -math.inf
    if lane is not None:
        if lane != vehicle.lane or watch.unit_latest_ms(scene) >= vehicle.holds_place_ms:
            vehicle.joined_by = watch.steps if watch.inside else watch.now_ms
        vehicle.holds_place_ms = earliest_of(vehicle.report)
    else:
        vehicle.joined_by = math.inf
    vehicle.lane = lane


def _is_newcomer(
    scene: Scene, watched_ms: float, now_ms: int, answer: Allocation, lane: str | None
) -> bool:
    """Whether a vehicle that is first seen this far into the watch cannot have reported before."""
    if watched_ms == math.inf:
        return True
    if answer.status == "pending":
        return watched_ms > scene.settings.window_ms
    # Under overload a grant can be held for longer than the horizon.
    backlog_ms = scene.first_start_ms.get(lane, -math.inf) - scene.offset_ms
    return watched_ms > scene.settings.horizon_ms + KEEP_MS and now_ms > backlog_ms + KEEP_MS
