"""A board as the live page asks for it: one intersection in full, and a line for each other."""

import heapq
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import asdict

from rsu.layout import MAX_MOVEMENTS, Layout, Movement
from rsu.logs.announced import UNKNOWN_LAYOUT
from rsu.logs.truths import Truths
from rsu.protocol import Status
from rsu.results import Verdict
from rsu.safety import SafetyChecker
from rsu.settings import Settings
from rsu.text import printable
from rsu.trips import Trip, claims_falsely
from rsu.views.board import Board, Place, Refusal, Shown
from rsu.views.incidents import Kind
from rsu.views.junction import Drawing, junction_of
from rsu.views.lights import Layer, Span
from rsu.views.users import Detected, User, detected, true_users

# Three statuses in a row have failed to come.
STALE_AFTER_MS = 3500
# The most that one frame holds of each kind of vehicle: those whose time is nearest.
MOST_DRAWN = {"granted": 400, "waiting": 200, "rejected": 100}

_PAST_MS = 8000
_UNKNOWN = "unknown"

Health = Literal["online", "recorded", "unheard", "stale", "offline"]


class Query(Struct, frozen=True):
    """`junction` is the key of the drawing that the page already has."""

    intersection: str | None = None
    at: Annotated[int, Meta(gt=-(2**62), lt=2**62)] | None = None
    junction: str | None = None


class Named(Struct, frozen=True):
    """A vehicle. Where its fleet tells the truth of it, it may be known to be `strategic`, and to
    have `lied` about its times."""

    name: str
    strategic: bool
    lied: bool


class Vehicle(Named, frozen=True):
    """`truth` is the true earliest and desired time of one that lied. With `lights`, it waits
    because they hold its ground."""

    truth: tuple[int, int] | None
    movement: str
    waiting: bool
    arrival: int
    desired: int | None
    asked: int | None
    start: int | None
    end: int | None
    revisions: int
    reason: str | None
    hold: int
    lights: bool


class Granted(Named, frozen=True):
    revisions: int
    deviation_ms: int | None


class Round(Struct, frozen=True):
    number: int
    at_ms: int
    size: int
    members: list[Granted]


class Billed(Named, frozen=True):
    bill: float
    dividend: float
    cut: bool


class Mark(Struct, frozen=True, rename={"from_ms": "from", "to_ms": "to"}):
    """A closed movement, a vehicle's block, or its revoked slot. With no `to_ms` it lasts."""

    kind: Kind
    name: str
    movement: str
    from_ms: int
    to_ms: int | None = None


class Summary(Struct, frozen=True):
    name: str
    label: str
    health: Health
    unsafe: bool
    shut: Literal["blocked", "closed"] | None


class Detail(Summary, frozen=True):
    """Times are the unit's. `queued` counts by movement all that have yet to enter."""

    now_ms: int
    heard_ms: int | None
    closes_ms: int | None
    rules: str
    waiting: int
    holding: int
    grants: int
    revisions: int
    rejections: int
    vehicles: list[Vehicle]
    marks: list[Mark]
    lights: list[tuple[Layer, str, list[Span]]]
    users: list[User]
    detected: list[Detected]
    left_out: int
    queued: list[tuple[str, int]]
    rounds: list[Round]
    refusals: list[Refusal]
    bills: list[Billed]
    junction_key: str
    junction: Drawing | None


class Frame(Struct, frozen=True):
    """The safety figures are of all intersections, and of a log's whole length."""

    now_ms: int
    connected: bool
    skipped: int
    knows_truth: bool
    verdict: Verdict
    doubts: Sequence[str]
    judged: int
    unjudged: int
    violations: int
    violation: str | None
    places: list[Summary]
    place: Detail | None


def frame_of(
    board: Board,
    now_ms: int,
    query: Query,
    checker: SafetyChecker,
    settings_at: Callable[[str], Settings],
    connected: bool | None = None,
    doubts: Sequence[str] | None = None,
    truths: Truths | None = None,
) -> Frame:
    """Shows the intersection that was asked for, or else the first that has a unit at work.

    `connected` tells of the link to the broker, and is None for a log. `doubts` are a log's.
    """
    live = connected is not None
    if doubts is None:
        causes = {
            "some grants could not be judged": checker.unjudged,
            "messages may be missing": checker.gaps or board.skipped or connected is False,
        }
        doubts = [cause for cause, holds in causes.items() if holds]
    past = [violation for violation in checker.violations if violation.time_ms <= now_ms]
    unsafe = {violation.intersection for violation in past}
    places = [
        Summary(
            name,
            printable(name),
            _health(place, now_ms, live=live),
            name in unsafe,
            "blocked" if place.blocked else "closed" if place.closed else None,
        )
        for name, place in sorted(board.places.items())
    ]
    shown = min(
        places, key=lambda p: (p.name != query.intersection, p.health != "online"), default=None
    )
    detail = None
    if shown is not None:
        layout = settings_at(shown.name).layout
        detail = _detail(shown, board.places[shown.name], now_ms, layout, query, truths or Truths())
    return Frame(
        now_ms,
        connected=connected is not False,
        skipped=board.skipped,
        knows_truth=bool(truths),
        verdict="unsafe" if checker.count else "incomplete" if doubts else "safe",
        doubts=doubts,
        judged=checker.grants - checker.unjudged,
        unjudged=checker.unjudged,
        violations=checker.count,
        violation=printable(past[-1].sentence) if past else None,
        places=places,
        place=detail,
    )


def _health(place: Place, now_ms: int, *, live: bool) -> Health:
    if place.status is not None and not place.online:
        return "offline"
    # A simulated unit sends no heartbeat, and is none the worse for it.
    if not (live or place.beats):
        return "recorded"
    if place.heard_ms is None:
        return "unheard"
    return "stale" if now_ms + place.skew_ms - place.heard_ms > STALE_AFTER_MS else "online"


def _detail(
    summary: Summary, place: Place, now_ms: int, layout: Layout, query: Query, truths: Truths
) -> Detail:
    now_ms += place.skew_ms
    layout = _guessed_layout(place) if layout == UNKNOWN_LAYOUT else layout
    movements = layout.movements
    fallback = next(iter(movements)) if len(movements) == 1 else _UNKNOWN

    def movement_of(visit: Shown) -> str:
        return visit.movement if visit.movement and visit.movement in movements else fallback

    def known(name: str, since_ms: int) -> tuple[str, bool, Trip | None]:
        """Its name to show, whether it is strategic, and its true trip if it ended with a lie."""
        who = summary.name, name, since_ms - place.skew_ms
        strategic, outcome = truths.strategy(*who) not in (None, "honest"), truths.of(*who)
        lied = strategic and outcome is not None and claims_falsely(outcome)
        return printable(name), strategic, outcome.trip if outcome and lied else None

    def named(name: str, since_ms: int) -> tuple[str, bool, bool]:
        label, strategic, trip = known(name, since_ms)
        return label, strategic, trip is not None

    kinds: dict[str, list[tuple[int, int, str]]] = {kind: [] for kind in MOST_DRAWN}
    queued: Counter[str] = Counter()
    holding, closes = 0, []
    for name, visit in place.visits.items():
        start, end = visit.slot
        time_ms = next(ms for ms in (start, visit.desired, visit.forget_ms) if ms is not None)
        state = "waiting" if place.waits_for_lights(visit) else visit.state
        if state == "waiting":
            queued[movement_of(visit)] += 1
            if visit.answer and 0 < (decide_at := visit.answer.decide_at or 0) < 2**50:
                closes.append(decide_at)
        elif visit.state == "gone" or (end or time_ms) < now_ms - _PAST_MS:
            continue
        elif end is not None and end > now_ms:
            holding += 1
            queued[movement_of(visit)] += time_ms >= now_ms
        kinds[state].append((time_ms, visit.arrival, name))
    drawn = sorted(
        entry for kind, most in MOST_DRAWN.items() for entry in heapq.nsmallest(most, kinds[kind])
    )
    visits = [(name, place.visits[name]) for _, _, name in drawn]
    key = layout.digest()
    # A log knows in advance of those who have no slot. A live fleet tells of each as it crosses.
    users = true_users(truths, summary.name, place, now_ms)
    foreseen = summary.health == "recorded" and truths.knows_lamps(summary.name)
    return Detail(
        **asdict(summary),
        now_ms=now_ms,
        heard_ms=place.heard_ms,
        closes_ms=min((ms for ms in closes if ms > now_ms - 1000), default=None),
        rules=_rules(place.status),
        waiting=len(kinds["waiting"]),
        holding=holding,
        grants=place.grants,
        revisions=place.revisions,
        rejections=place.rejections,
        vehicles=[
            _vehicle(*known(name, it.since_ms), it, movement_of(it), place.waits_for_lights(it))
            for name, it in visits
        ],
        marks=_marks(place, now_ms, movement_of),
        lights=place.lights.shown(),
        users=users,
        detected=[] if foreseen else detected(place, layout, users, now_ms),
        left_out=sum(map(len, kinds.values())) - len(drawn),
        queued=[(printable(name), count) for name, count in queued.items()],
        rounds=[
            Round(
                past.number,
                past.at_ms,
                past.size,
                [
                    Granted(*named(m.name, m.since_ms), m.revisions, m.deviation_ms)
                    for m in past.members
                ],
            )
            for past in place.rounds
        ],
        refusals=[
            Refusal(r.at_ms, printable(r.name), printable(r.reason), printable(r.detail))
            for r in place.refusals
        ],
        bills=[
            Billed(*named(it.vehicle, it.reported), it.bill, it.dividend, it.cut)
            for it in place.bills
        ],
        junction_key=key,
        junction=None if key == query.junction else junction_of(layout),
    )


def _marks(place: Place, now_ms: int, movement_of: Callable[[Shown], str]) -> list[Mark]:
    marks = [Mark("closed", printable(it), printable(it), ms) for it, ms in place.closed.items()]
    for name, since_ms in place.blocked.items():
        movement = movement_of(place.visits.get(name, Shown()))
        marks.append(Mark("blocked", printable(name), printable(movement), since_ms))
    lost = (
        (visit.revoked, name)
        for name, visit in place.visits.items()
        if visit.revoked and visit.revoked[1] > now_ms - _PAST_MS
    )
    for slot, name in heapq.nsmallest(MOST_DRAWN["rejected"], lost):
        movement = movement_of(place.visits[name])
        marks.append(Mark("revoked", printable(name), printable(movement), *slot))
    return marks


def _vehicle(
    name: str, strategic: bool, trip: Trip | None, visit: Shown, movement: str, lights: bool
) -> Vehicle:
    refused, (start, end) = visit.state == "rejected" and not lights, visit.slot
    truth = None if trip is None else (trip.earliest_ms, trip.desired_ms)
    if visit.report is not None and (visit.report.earliest, visit.report.desired) == truth:
        truth = None  # It has yet to lie.
    return Vehicle(
        name,
        strategic,
        truth is not None,
        truth,
        printable(movement),
        visit.state == "waiting" or lights,
        visit.arrival,
        # One that is held back asks for ever later times, though it stands at the line.
        visit.asked if lights else visit.desired,
        visit.asked if visit.revisions else None,
        start,
        end,
        visit.revisions,
        printable((visit.answer.reason or "unstated")[:40]) if refused and visit.answer else None,
        visit.answer.hold_ms if visit.answer and start is not None else 0,
        lights,
    )


def _guessed_layout(place: Place) -> Layout:
    """With none announced, the movements that vehicles name are all that is known."""
    named = {visit.movement[:128] for visit in place.visits.values() if visit.movement}
    names = sorted(named)[:MAX_MOVEMENTS] or ["through"]
    return Layout({name: Movement() for name in names})


def _rules(status: Status | None) -> str:
    if status is None:
        return "no status heard, so the settings are assumed"
    names = filter(None, (status.policy, status.layout))
    parts = [name if len(name) <= 16 else f"{name[:15]}…" for name in names]
    spans = {"window": status.window_ms, "lead": status.lead_ms, "crossing": status.crossing_ms}
    parts += [f"{name} {ms / 1000:g} s" for name, ms in spans.items() if ms and abs(ms) < 2**50]
    return printable(" · ".join(parts))
