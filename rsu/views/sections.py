"""Findings as the words, rows and series that the report's template lays out."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from rsu.flows import Flows
from rsu.four_arm import FOUR_ARM
from rsu.logs.replay import Replay
from rsu.logs.selection import is_dated, moment
from rsu.results import Results, Score
from rsu.safety import Violation
from rsu.text import printable
from rsu.trips import UNCONNECTED
from rsu.views import charts, traffic
from rsu.views.comparison import MARGIN_MS, RULES, Comparison
from rsu.views.findings import MAX_DRAWN, MAX_GROUPS, UNKNOWN_PREFIX, Findings
from rsu.views.timeline import Drawings, timeline_of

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
    "no_green": "The run ended before its lamp turned green.",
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
    delay_s: float | None = None
    rule: str = ""


class Rejection(NamedTuple):
    reason: str
    vehicles: int
    answers: int
    example: str


def sections(
    found: Findings, total: Results, flows: Mapping[str, Flows], compared: Comparison | None
) -> dict[str, object]:
    replay, drawings = found.replay, Drawings(found)
    deviations_ms = sum(found.deviations_ms.values(), Counter[int]())
    timeline, sheets = timeline_of(found, drawings), traffic.sheets(found, flows)
    plans = [(drawings.index(sheet.name), _volumes(sheet.flows)) for sheet in sheets]
    # A capture's policy is only assumed if no status told of it, so it is not named.
    policy = printable(replay.log.settings.policy) if replay.log.exact else ""
    hour_ms = compared and compared.hour_ms
    return {
        "facts": _facts(found),
        "run_policy": policy,
        "rule": RULES.get(policy),
        "verdict": _verdict(found),
        "notes": replay.notes + (compared.notes if compared else []),
        "total": total,
        "delay_s": found.tally.delay_s,
        "true_times": found.true_times,
        "flows": flows,
        "longest_queue": max(
            (it.longest_queue for its in flows.values() for it in its.by_approach.values()),
            default=0,
        ),
        "sheets": sheets,
        "keeps": [_keeps(drawings, sheet.name) for sheet in sheets],
        "alerts": traffic.alerts(found, flows),
        "max_alerts": traffic.MAX_WARNINGS,
        "timeline": timeline,
        "data": timeline._asdict()
        | {"junctions": drawings.all, "plans": plans, "zone": found.zone},
        "lit": found.lit,
        "trips": found.trips,
        "max_drawn": MAX_DRAWN,
        "dated": is_dated(replay.log.start_ms) and not found.zone,
        "hour": hour_ms and charts.span_text(*hour_ms) + found.zone,
        "margin_min": MARGIN_MS // 60_000,
        "shares": _shares(deviations_ms),
        "histogram": charts.histogram(deviations_ms, replay.log.settings.tick_ms),
        "curves": charts.curves({side: found.deviations_ms[side] for side in found.sides}),
        "tones": _tones(found),
        "groups": _groups(found),
        "policies": _policies(compared, policy) if compared else [],
        "rejections": _rejections(found, total),
        "incidents": found.incidents,
        "by_place": [Row(*item) for item in found.by_place.scores().items()],
        "by_movement": [Row(*item) for item in found.by_movement.scores().items()],
        "settings": _settings(replay),
    }


def _volumes(flows: Flows) -> list[tuple[str, int, float | None]]:
    return [(printable(name), it.demand, it.mean_delay_s) for name, it in flows.by_movement.items()]


def _keeps(drawings: Drawings, place: str) -> str:
    """The side of the road, unless the picture is a schematic."""
    drawing = drawings.all[drawings.index(place) or 0]
    return "" if drawing.schematic else "left" if drawing.keeps_left else "right"


def _policies(compared: Comparison, policy: str) -> list[Row]:
    rows = [Row("as recorded", compared.recorded, "other", policy)]
    rows += [Row(name, it, rule=RULES[name]) for name, it in compared.policies.items()]
    runs = zip(
        rows, [compared.recorded, *compared.policies.values()], compared.delays_s, strict=True
    )
    return [
        row._replace(violations=it.violations, verdict=it.verdict, delay_s=delay_s)
        for row, it, delay_s in runs
    ]


def _tones(found: Findings) -> dict[str, str]:
    """By side. On both pages, only a vehicle that is known to be strategic is marked."""
    return dict(zip(found.sides, ("plain", "marked" if found.true_times else "other"), strict=True))


def _groups(found: Findings) -> list[Row]:
    rows = []
    for name, score in found.by_group.scores().items():
        seen = name.removeprefix(UNKNOWN_PREFIX)
        if name == UNCONNECTED or (found.true_times and seen != name):
            rows.append(Row(name, score, "other"))
        else:
            rows.append(Row(seen, score, _tones(found).get(seen, "marked")))
    return sorted(rows, key=lambda row: ("plain", "marked", "other").index(row.tone))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _facts(found: Findings) -> list[str]:
    replay = found.replay
    log, names = replay.log, replay.intersections
    facts = [
        f"intersection {names[0]}" if len(names) == 1 else _counted(len(names), "intersection")
    ]
    if log.exact:
        layout = log.settings.layout
        facts.append(
            f"layout {layout.spec if layout.name == FOUR_ARM and layout.spec else layout.name}"
        )
    else:
        facts.append(f"captured from outside ({log.format})")
    if log.start_ms is not None and replay.end_ms is not None:
        minutes, seconds = divmod(max(replay.end_ms - log.start_ms, 0) // 1000, 60)
        span = f"{minutes // 60:,} h {minutes % 60} min" if minutes >= 60 else f"{minutes} min"
        span = span if minutes >= 60 else f"{span} {seconds} s" if minutes else f"{seconds} s"
        if is_dated(log.start_ms):
            span += f" from {moment(log.start_ms)[:19]}{found.zone}"
        facts.append(span)
    return [*facts, _counted(replay.messages, "message")]


def _verdict(findings: Findings) -> Safety:
    replay, checker = findings.replay, findings.replay.checker
    grants = _counted(checker.grants, "grant")
    greens = sum(
        len(its) for it in findings.lights.values() for its in it.spans.get("lit", {}).values()
    )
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
    if not (checker.grants or greens):
        return Safety("warn", "Nothing to judge", "The log holds no grant.", [])
    text = (
        "No two slots break the layout's separation, no lane's order was swapped, no slot starts "
        "too early or lies on closed or blocked ground, and no grant moved, as judged from the "
        "messages by a checker that shares no code with the scheduler."
    )
    if greens:
        grants += f", nor in {greens:,} {'green or walk' if greens == 1 else 'greens and walks'}"
        text += " No green or walk met a slot, or another that it may not share the ground with."
    return Safety("good", f"Safe: no violation in {grants}", text, [])


def _shares(deviations_ms: Counter[int]) -> dict[str, str]:
    if not deviations_ms:
        return {}
    signs: Counter[int] = Counter()
    for ms, count in deviations_ms.items():
        signs[(ms > 0) - (ms < 0)] += count
    early, on_time, late = (f"{signs[sign] / signs.total():.1%}" for sign in (-1, 0, 1))
    ends = (("early", -min(deviations_ms)), ("late", max(deviations_ms)))
    extremes = " and ".join(f"{round(ms / 1000, 1):,g} s {word}" for word, ms in ends if ms > 0)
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
    values["layout"] = [it.layout.spec or it.layout.name for it in each]
    for name in ("tick", "crossing", "window", "lead", "horizon"):
        values[name] = [f"{getattr(it, f'{name}_ms'):,} ms" for it in each]
    return [(name, " / ".join(list(dict.fromkeys(v))[:8])) for name, v in values.items() if v]
