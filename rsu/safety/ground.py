"""The rules on ground: what a vehicle may be on is nobody else's, and what is closed is closed."""

import math

from rsu.protocol import Command, PayloadError, decode_command, decode_result
from rsu.protocol.messages import MAY_BEGIN_MS
from rsu.protocol.times import STALE_MS
from rsu.safety.scene import Bar, Scene, Watched
from rsu.safety.spacing import Shape
from rsu.safety.watch import DISK_MS, KEEP_MS, Watch, quoted

_COMMAND_KEPT_MS = 3_600_000


def give_up(watch: Watch, scene: Scene, vehicle: Watched, seq: int, *, seen: bool) -> None:
    """The message `seq` ends its slot. If that was `seen` once it may have begun, a trace stays."""
    if (slot := vehicle.slot) is None:
        return
    scene.remove(vehicle)
    if seen and watch.unit_now_ms(scene) >= slot[0] - MAY_BEGIN_MS:
        leave_trace(watch, scene, vehicle, slot[0], slot[2], vehicle.end_ms).seq = seq


def leave_trace(
    watch: Watch, scene: Scene, vehicle: Watched, start_ms: int, shape: Shape, end_ms: int
) -> Watched:
    trace = watch.vehicle(scene, vehicle.name, trace=True)
    trace.report, trace.end_ms, trace.revoked = vehicle.report, end_ms, True
    trace.keep_ms = max(start_ms + shape.reach_ms, end_ms) - scene.offset_ms + KEEP_MS
    vehicle.traces = (*(old for old in vehicle.traces if _is_live(watch, scene, old)), trace)
    scene.add(trace, start_ms, shape)
    return trace


def stalled_on(watch: Watch, scene: Scene, vehicle: Watched) -> list[Watched]:
    """The traces that its `blocked` surely blocks: of the slot that it held, and those not
    clear."""
    latest_ms = watch.unit_latest_ms(scene)
    return [
        trace
        for trace in vehicle.traces
        if (slot := trace.slot) is not None
        and latest_ms < slot[0] + slot[2].reach_ms + STALE_MS * (trace.seq == vehicle.seq)
    ]


def block(
    watch: Watch, scene: Scene, vehicle: Watched, on: Watched, *, silent: bool = False
) -> None:
    """The vehicle stands on the ground of the slot of `on`, which is itself or its trace."""
    if on.slot is not None:
        start_ms, _, shape, _ = on.slot
        bar = Bar(shape, watch.now_ms, vehicle, on.end_ms - start_ms - shape.hold_ms, silent)
        scene.bars.setdefault(vehicle.name, []).append(bar)
        watch.newly_shut.add(scene)


def unblock(watch: Watch, scene: Scene, name: str, *, only_silent: bool = False) -> None:
    bars = scene.bars.pop(name, [])
    if only_silent and (left := [bar for bar in bars if not bar.silent]):
        scene.bars[name] = left
    for bar in bars:
        if watch.inside and bar.shape.movement and (bar.silent or not only_silent):
            # It has only just left, so others must keep their distance from it.
            shape = bar.shape._replace(hold_ms=0, reach_ms=bar.shape.reach_ms - bar.shape.hold_ms)
            start_ms = watch.now_ms - bar.duration_ms
            leave_trace(watch, scene, bar.vehicle, start_ms, shape, watch.now_ms)


def shut_before_ms(watch: Watch) -> float:
    """Ground that was shut before this time was surely shut when what is seen now was granted."""
    return math.inf if watch.inside else watch.now_ms - watch.slack_ms - DISK_MS


def judge_access(watch: Watch, scene: Scene, vehicle: Watched, start_ms: int, shape: Shape) -> None:
    """Flag a grant on ground that is blocked or closed."""
    before_ms = shut_before_ms(watch)
    # With no status to say otherwise, an operator may have opened it unseen.
    if not watch.inside and (
        scene.clock_ms is None or start_ms <= watch.unit_now_ms(scene) + 2 * watch.slack_ms
    ):
        return
    if scene.closed.get(shape.movement, math.inf) < before_ms:
        what = f"holds a grant for {start_ms} on {quoted(shape.movement)}, which is closed"
        watch.flag("closed", scene, vehicle.name, what)
        return
    for name, bars in scene.bars.items():
        for bar in bars:
            if bar.since_ms < before_ms and scene.spacing.needed_ms(bar.shape, shape):
                what = f"holds a grant for {start_ms} on ground that {quoted(name)} blocks"
                watch.flag("blocked", scene, vehicle.name, what, bar.vehicle)
                return
    for head, since_ms in scene.lit.occupied.items() if scene.lit else ():
        if since_ms < before_ms and scene.lamps().shuts(head, shape):
            what = f"holds a grant for {start_ms} on ground that the users of {quoted(head)} occupy"
            watch.flag("blocked", scene, vehicle.name, what)
            return


def judge_revocations(watch: Watch) -> None:
    """Inside a unit, the step that shuts ground must revoke each grant there that is to come."""
    for scene in sorted(watch.newly_shut, key=lambda scene: scene.name):
        for start_ms, _, shape, vehicle in scene.slots_to_come(watch.now_ms):
            if not vehicle.revoked and shape.movement:
                judge_access(watch, scene, vehicle, start_ms, shape)
    watch.newly_shut.clear()


def take_command(watch: Watch, scene: Scene, payload: bytes) -> None:
    """From outside, what follows an `open` may be seen before its result is."""
    try:
        command = decode_command(payload)
    except PayloadError:
        return
    if not watch.inside and command.action == "open":
        _open(watch, scene, command)


def take_result(watch: Watch, scene: Scene, operator: str, payload: bytes) -> None:
    try:
        result = decode_result(payload)
    except PayloadError:
        return
    if (command := result.command) is None or result.status != "done":
        return
    seq, since_ms = scene.commands.get(operator, (-1, 0))
    if command.seq <= seq and watch.now_ms < since_ms + _COMMAND_KEPT_MS:
        return
    if len(scene.commands) >= 1000:
        del scene.commands[next(iter(scene.commands))]
    scene.commands[operator] = (command.seq, watch.now_ms)
    if command.action == "open":
        _open(watch, scene, command)
    elif command.action == "close":
        close(watch, scene, command.movement)
        watch.newly_shut.add(scene)


def close(watch: Watch, scene: Scene, movement: str | None) -> None:
    for name in scene.settings.layout.movements:
        if movement in (None, name):
            scene.closed.setdefault(name, watch.now_ms)


def _open(watch: Watch, scene: Scene, command: Command) -> None:
    if (name := command.vehicle) is None:
        scene.closed = {
            m: ms for m, ms in scene.closed.items() if command.movement not in (None, m)
        }
        return
    if (vehicle := scene.vehicles.get(name)) is not None:
        vehicle.holds_place_ms = -math.inf
        for each in (vehicle, *vehicle.traces):
            if each.revoked or name in scene.bars:
                scene.remove(each)
    if scene.lit is not None:
        scene.lit.occupied.pop(name, None)
    unblock(watch, scene, name)


def _is_live(watch: Watch, scene: Scene, trace: Watched) -> bool:
    slot = trace.slot
    return slot is not None and watch.unit_now_ms(scene) < slot[0] + slot[2].reach_ms
