"""The rules on lights: a hold is clear of slots and rival holds, and a lamp stays within a hold."""

import math

from rsu.protocol import PayloadError
from rsu.protocol.codec import decode_aspects, decode_held, decode_hold
from rsu.protocol.lights import Held, Holding
from rsu.safety.ground import shut_before_ms
from rsu.safety.scene import Scene, Watched
from rsu.safety.spacing import Shape
from rsu.safety.watch import KEEP_MS, Watch, quoted

# More than a unit and its lamps can have in a minute. It bounds what a forged message costs.
_MOST_KEPT = 4096


def take_hold(watch: Watch, scene: Scene, payload: bytes) -> None:
    try:
        asked = decode_hold(payload)
    except PayloadError:
        return
    lamps = scene.lamps()
    for cut in asked.shorten:
        if len(lamps.cuts) < _MOST_KEPT:
            seq, until_ms = lamps.cuts.get(key := (cut.head, cut.start), (asked.seq, cut.until))
            lamps.cuts[key] = max(seq, asked.seq), min(until_ms, cut.until)
    if not watch.inside:  # What follows may be seen before the answer is.
        lamps.occupied = {h: ms for h, ms in lamps.occupied.items() if h in asked.occupied}
        _settle_doubts(watch, scene)


def take_held(watch: Watch, scene: Scene, payload: bytes) -> None:
    lamps = scene.lamps()
    try:
        held = decode_held(payload)
    except PayloadError:
        watch.findings.unjudged += 1
        return
    told = held.now, -1 if held.seq is None else held.seq
    if lamps.told_ms - KEEP_MS < held.now and told < (lamps.told_ms, lamps.told_seq):
        return  # A late copy.
    if held.now < lamps.told_ms:
        lamps = scene.lamps(afresh=True)  # The unit's clock was set.
    new = _follow_holds(watch, scene, held)
    lamps.told_ms, lamps.told_seq = told
    lamps.since_ms = held.now if lamps.since_ms is None else lamps.since_ms
    lamps.cuts = {k: cut for k, cut in lamps.cuts.items() if cut[0] > told[1] and not watch.inside}
    _settle_doubts(watch, scene)
    for hold in new:
        lamps.holds[hold.head, hold.start] = hold
        _judge_hold(watch, scene, hold, fresh=lamps.since_ms < held.now)
    known = [head for head in held.occupied if head in lamps.heads.movements]
    if watch.inside and not lamps.occupied.keys() >= set(known):
        watch.newly_shut.add(scene)
    lamps.occupied = {head: lamps.occupied.get(head, watch.now_ms) for head in known}
    _judge_lamps(watch, scene)


def take_aspects(watch: Watch, scene: Scene, payload: bytes) -> None:
    lamps = scene.lamps()
    try:
        aspects = decode_aspects(payload)
    except PayloadError:
        return
    if lamps.since_ms is None:
        return
    for head, greens in aspects.heads.items():
        for green in greens if head in lamps.heads.movements else ():
            key = head, green.start
            if key in lamps.misled or len(lamps.shown) + len(lamps.misled) >= _MOST_KEPT:
                continue
            amber_ms, needed_ms = green.amber_until - green.green_until, lamps.heads.amber_ms(head)
            if amber_ms < needed_ms:
                lamps.misled[key] = watch.now_ms
                what = f"shows {amber_ms} ms of amber; the layout needs {needed_ms} ms"
                watch.flag("lights", scene, head, what)
            elif key not in lamps.shown or lamps.shown[key][0].amber_until < green.amber_until:
                lamps.shown[key] = green, lamps.shown.get(key, (green, watch.now_ms))[1]
    _judge_lamps(watch, scene)


def judge_slot(watch: Watch, scene: Scene, vehicle: Watched, start_ms: int, shape: Shape) -> None:
    for hold in scene.lamps().holds.values():
        if _flag_if_met(watch, scene, vehicle, (start_ms, vehicle.end_ms, shape), hold):
            return


def _follow_holds(watch: Watch, scene: Scene, held: Held) -> list[Holding]:
    """Returns those that are new or longer. Only a cut shortens one, and never into the past."""
    lamps, new = scene.lamps(), []
    listed = {(hold.head, hold.start): hold for hold in held.holds}
    for key, old in list(lamps.holds.items()):
        until_ms = listed[key].until if key in listed else old.start
        if key not in listed and old.end <= held.now:
            if old.end + KEEP_MS < held.now:
                del lamps.holds[key]
            continue
        least_ms = min(old.until, max(lamps.until_ms(old), held.now))
        begun = old.start + watch.slack_ms < held.now
        if until_ms < least_ms and (watch.inside or (key not in listed and begun)):
            what = f"held its ground until {old.until}, and lost some that it had not given up"
            watch.flag("lights", scene, old.head, what)
        if key not in listed:
            del lamps.holds[key]
    for key, hold in listed.items():
        if hold.head not in lamps.heads.movements or len(lamps.holds) >= _MOST_KEPT:
            watch.findings.unjudged += key not in lamps.misled
            lamps.misled[key] = watch.now_ms
            continue
        if key not in lamps.holds or lamps.holds[key].until < hold.until:
            new.append(hold)
        else:
            lamps.holds[key] = hold
    return new


def _judge_hold(watch: Watch, scene: Scene, hold: Holding, *, fresh: bool) -> None:
    """It is `fresh` if it cannot be from before the watch began."""
    lamps, head = scene.lamps(), hold.head
    if hold.end - hold.until < lamps.clear_ms(head):
        what = f"is given {hold.end - hold.until} ms to clear, of {math.ceil(lamps.clear_ms(head))}"
        watch.flag("lights", scene, head, what)
    for other in lamps.holds.values():
        if (
            hold.start < other.until + lamps.clear_ms(other.head)
            and other.start < hold.until + lamps.clear_ms(head)
            and lamps.clash(head, other.head)
        ):
            what = f"holds from {hold.start}, and {quoted(other.head)} from {other.start} to "
            watch.flag("lights", scene, head, f"{what}{other.until}; they may not hold together")
            break
    for start_ms, _, shape, vehicle in scene.slots_to_come(hold.start - KEEP_MS):
        if _flag_if_met(watch, scene, vehicle, (start_ms, vehicle.end_ms, shape), hold):
            break
    # With no status to say otherwise, an operator may have opened it unseen.
    known = watch.inside or (fresh and scene.clock_ms is not None)
    before_ms = shut_before_ms(watch) if known else -math.inf
    bars = [bar for bars in scene.bars.values() for bar in bars if bar.since_ms < before_ms]
    for user in lamps.users(head):
        closed = scene.closed.get(user.movement, math.inf) < before_ms
        if closed or any(scene.spacing.needed_ms(bar.shape, user) for bar in bars):
            what = f"holds from {hold.start}, though {quoted(user.movement)} is closed or blocked"
            watch.flag("lights", scene, head, what)
            break


def _judge_lamps(watch: Watch, scene: Scene) -> None:
    lamps = scene.lamps()
    for key, (green, seen_ms) in list(lamps.shown.items()):
        if not watch.inside and watch.now_ms < seen_ms + watch.slack_ms:
            continue
        if not lamps.covers(key[0], green):
            what = f"is lit from {green.start} to {green.amber_until}, and holds no ground for that"
            watch.flag("lights", scene, key[0], what)
            lamps.misled[key] = watch.now_ms
        elif green.amber_until >= lamps.told_ms:
            continue
        del lamps.shown[key]
    if lamps.misled:
        lamps.misled = {k: ms for k, ms in lamps.misled.items() if watch.now_ms < ms + KEEP_MS}


def _flag_if_met(
    watch: Watch, scene: Scene, vehicle: Watched, slot: tuple[int, int, Shape], hold: Holding
) -> bool:
    if not scene.lamps().meets(hold, *slot):
        return False
    what = (
        f"starts at {slot[0]}, too near to the hold of {quoted(hold.head)} "
        f"from {hold.start} to {hold.until}"
    )
    doubt = watch.flag("lights", scene, vehicle.name, what, doubted=vehicle)
    if not watch.inside:
        scene.lamps().doubts.append((doubt, (hold.head, hold.start), slot))
    return True


def _settle_doubts(watch: Watch, scene: Scene) -> None:
    lamps = scene.lamps()
    lamps.doubts = [
        d for d in lamps.doubts if d[0] and watch.now_ms <= d[0][0].time_ms + watch.slack_ms
    ]
    for doubt, key, slot in lamps.doubts:
        if key not in lamps.holds or not lamps.meets(lamps.holds[key], *slot):
            watch.findings.withdraw(doubt.pop())
