"""Findings as the words, rows and series that the report's template lays out."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from rsu.logs.replay import Replay
from rsu.logs.selection import is_dated, moment
from rsu.results import Results, Score
from rsu.safety import Violation
from rsu.text import printable
from rsu.trips import Outcome
from rsu.views import charts
from rsu.views.findings import MAX_DRAWN, MAX_GROUPS, OTHER, UNKNOWN_PREFIX, Findings, group_of
from rsu.views.junction import lanes_of

# A refused time may be off by decades, and would stretch the timeline to nothing.
_IN_SIGHT_MS = 600_000
_RULES = {
    "separation": "slots too close",
    "lane_order": "order in a lane swapped",
    "earliest": "slot before the earliest time",
    "lead": "slot too soon after its grant",
    "moved": "grant moved",
    "answer": "report not answered properly",
    "blocked": "grant on blocked ground",
    "closed": "grant on a closed movement",
    "lights": "lights against a slot or against each other",
}
# Why a vehicle can end with no slot though no rejection was sent.
_UNSENT = {
    "cancelled": "The vehicle withdrew its report.",
    "unanswered": "No answer reached the vehicle, or none is in the log.",
    "undecided": "The log ends while the report waits for its round.",
    "unreachable": "The slot granted was before the vehicle's true earliest time.",
}


class Safety(NamedTuple):
    tone: str
    title: str
    text: str
    violations: list[Violation]


class Row(NamedTuple):
    name: str
    score: Score
    tone: str = "plain"
    remark: str = ""
    violations: int | None = None
    verdict: str = ""


class Rejection(NamedTuple):
    reason: str
    vehicles: int
    answers: int
    example: str


def sections(found: Findings, total: Results, compared: Mapping[str, Results]) -> dict[str, object]:
    replay = found.replay
    deviations_ms = sum(found.deviations_ms.values(), Counter[int]())
    timeline, drawn = _timeline(found)
    # A capture's policy is only assumed if no status told of it, so it is not named.
    policy = printable(replay.log.settings.policy) if replay.log.exact else ""
    policies = [Row("as recorded", total, "other", policy, total.violations, total.verdict)]
    policies += [
        Row(name, it, violations=it.violations, verdict=it.verdict) for name, it in compared.items()
    ]
    return {
        "facts": _facts(replay),
        "verdict": _verdict(replay),
        "notes": replay.notes,
        "total": total,
        "true_times": found.true_times,
        "timeline": timeline,
        "drawn": drawn,
        "max_drawn": MAX_DRAWN,
        "shares": _shares(deviations_ms),
        "histogram": charts.histogram(deviations_ms, replay.log.settings.tick_ms),
        "curves": charts.curves({side: found.deviations_ms[side] for side in found.sides}),
        "tones": _tones(found),
        "groups": _groups(found),
        "policies": policies if compared else [],
        "rejections": _rejections(found, total),
        "incidents": found.incidents,
        "by_place": [Row(*item) for item in found.by_place.scores().items()],
        "by_movement": [Row(*item) for item in found.by_movement.scores().items()],
        "settings": _settings(replay),
    }


def _tones(found: Findings) -> dict[str, str]:
    """By side. On both pages, only a vehicle that is known to be strategic is marked."""
    return dict(zip(found.sides, ("plain", "marked" if found.true_times else "other"), strict=True))


def _groups(found: Findings) -> list[Row]:
    rows = []
    for name, score in found.by_group.scores().items():
        seen = name.removeprefix(UNKNOWN_PREFIX)
        if found.true_times and seen != name:
            rows.append(Row(name, score, "other"))
        else:
            rows.append(Row(seen, score, _tones(found).get(seen, "marked")))
    return sorted(rows, key=lambda row: ("plain", "marked", "other").index(row.tone))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _facts(replay: Replay) -> list[str]:
    log, names = replay.log, replay.intersections
    facts = [
        f"intersection {names[0]}" if len(names) == 1 else _counted(len(names), "intersection")
    ]
    if log.exact:
        facts += [f"policy {log.settings.policy}", f"layout {log.settings.layout.name}"]
    else:
        facts.append(f"captured from outside ({log.format})")
    if log.start_ms is not None and replay.end_ms is not None:
        minutes, seconds = divmod(max(replay.end_ms - log.start_ms, 0) // 1000, 60)
        span = f"{minutes // 60:,} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        span = span if minutes >= 60 else f"{span} {seconds} s" if minutes else f"{seconds} s"
        if is_dated(log.start_ms):
            span += f" from {moment(log.start_ms)[:19]} UTC"
        facts.append(span)
    return [*facts, _counted(replay.messages, "message")]


def _verdict(replay: Replay) -> Safety:
    checker = replay.checker
    grants = _counted(checker.grants, "grant")
    if checker.count:
        kinds = [f"{_RULES.get(rule, rule)} ({n:,})" for rule, n in checker.by_rule.most_common()]
        kept = checker.violations
        first = f" The first {len(kept)}:" if len(kept) < checker.count else ""
        title = f"Unsafe: {_counted(checker.count, 'violation')} in {grants}"
        return Safety("bad", title, f"{', '.join(kinds).capitalize()}.{first}", kept)
    if replay.verdict == "incomplete":
        found = f"no violation found in {grants}"
        if checker.unjudged:
            found = f"no violation found, but {checker.unjudged:,} of {grants} could not be judged"
        text = f"This run cannot be called safe, since {' and '.join(replay.doubts)}."
        return Safety("warn", f"Incomplete: {found}", text, [])
    if not checker.grants:
        return Safety("warn", "Nothing to judge", "The log holds no grant.", [])
    text = (
        "No two slots break the layout's separation, no lane's order was swapped, no slot starts "
        "too early or lies on closed or blocked ground, and no grant moved, as judged from the "
        "messages by a checker that shares no code with the scheduler."
    )
    return Safety("good", f"Safe: no violation in {grants}", text, [])


def _shares(deviations_ms: Counter[int]) -> dict[str, str]:
    if not deviations_ms:
        return {}
    signs: Counter[int] = Counter()
    for ms, count in deviations_ms.items():
        signs[(ms > 0) - (ms < 0)] += count
    early, on_time, late = (f"{signs[sign] / signs.total():.1%}" for sign in (-1, 0, 1))
    ends = (("early", -min(deviations_ms)), ("late", max(deviations_ms)))
    extremes = " and ".join(f"{ms / 1000:,g} s {word}" for word, ms in ends if ms > 0)
    return {"early": early, "on_time": on_time, "late": late, "extremes": extremes}


def _rejections(found: Findings, total: Results) -> list[Rejection]:
    rows = []
    for reason in total.rejections | found.refusals:
        answers, example = found.refusals.get(reason, (0, _UNSENT.get(reason, "")))
        rows.append(Rejection(reason, total.rejections.get(reason, 0), answers, example))
    return sorted(rows, key=lambda row: (-row.vehicles, -row.answers, row.reason))[:MAX_GROUPS]


def _settings(replay: Replay) -> list[tuple[str, str]]:
    """Without the seed: a report is passed around, and the seed foretells a live unit's coins."""
    each = [replay.settings_at(name) for name in replay.intersections[:MAX_GROUPS]]
    values = {"policy": [it.policy for it in each]} if replay.log.exact else {}
    values["layout"] = [it.layout.name for it in each]
    for name in ("tick", "crossing", "window", "lead", "horizon"):
        values[name] = [f"{getattr(it, f'{name}_ms'):,} ms" for it in each]
    return [(name, " / ".join(list(dict.fromkeys(v))[:8])) for name, v in values.items() if v]


def _timeline(found: Findings) -> tuple[dict[str, object], int]:
    """The data of the timeline's script, and how many vehicles it holds."""
    groups: dict[tuple[str, bool], int] = {}
    reasons: dict[str, int] = {}
    places, drawn = [], 0
    for name, outcomes in sorted(found.drawn.items()):
        layout = found.layouts[name]
        lanes = dict(lanes_of(layout)) if layout else {}
        first_ms, last_ms = _in_sight(found.replay, outcomes)
        outcomes = [it for it in outcomes if first_ms <= it.trip.desired_ms <= last_ms]
        used = Counter(found.movement_of(outcome) for outcome in outcomes)
        for movement in sorted(movement for movement, _ in used.most_common(MAX_GROUPS)):
            lanes.setdefault(movement, None)
        rows_of = {movement: row for row, movement in enumerate(m for m in lanes if m in used)}
        rows, row_of_vehicle, trouble = [], {}, found.incidents
        for outcome in outcomes:
            trip, start_ms = outcome.trip, outcome.start_ms
            movement, (group, side) = found.movement_of(outcome), group_of(outcome)
            if movement not in rows_of:
                movement = OTHER
                rows_of.setdefault(OTHER, len(rows_of))
            cells = (
                printable(trip.vehicle[:128]),
                rows_of[movement],
                trip.desired_ms,
                None if start_ms is None else start_ms - trip.desired_ms,
                0 if start_ms is None else max((outcome.end_ms or start_ms) - start_ms, 0),
                outcome.reported_desired_ms - trip.desired_ms,
                groups.setdefault((printable(group), side == "strategic"), len(groups)),
                outcome.revisions,
                reasons.setdefault(printable(outcome.reason or ""), len(reasons)),
                trouble.holds_ms.get((name, trip.vehicle, start_ms), 0),
            )
            row_of_vehicle[trip.vehicle] = rows_of[movement]
            rows.append(cells)
        if rows:
            shown = [(printable(movement), lanes.get(movement)) for movement in rows_of]
            marks = [
                (it.kind, rows_by[it.whom], printable(it.whom[:128]), it.from_ms, it.to_ms)
                for it in trouble.marks.get(name, ())
                if it.whom in (rows_by := rows_of if it.kind == "closed" else row_of_vehicle)
            ]
            places.append({"name": printable(name), "lanes": shown, "rows": rows, "marks": marks})
            drawn += len(rows)
    return {"places": places, "groups": list(groups), "reasons": list(reasons)}, drawn


def _in_sight(replay: Replay, outcomes: list[Outcome]) -> tuple[int, int]:
    times_ms = [outcome.trip.desired_ms for outcome in outcomes if outcome.start_ms is not None]
    times_ms += [ms for ms in (replay.log.start_ms, replay.end_ms) if ms is not None]
    return min(times_ms) - _IN_SIGHT_MS, max(times_ms) + _IN_SIGHT_MS
