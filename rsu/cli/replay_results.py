"""What `rsu replay` found, as text and as JSON."""

from rsu.cli.outcomes import print_scores
from rsu.cli.output import say
from rsu.logs.replay import Replay
from rsu.logs.selection import moment
from rsu.results import Results, Score
from rsu.trips import UNKNOWN_STRATEGY

NO_REACTION = (
    "Recorded vehicles do not react: in a what-if they send the same reports, whatever it answers."
)
_ONLY_REPORTED = "Where the log holds no true times, deviations are from the times last reported."


def notes_of(replay: Replay, columns: dict[str, Results]) -> list[str]:
    notes, recorded = replay.notes, columns["recorded"]
    if UNKNOWN_STRATEGY in recorded.by_strategy:
        notes.append(_ONLY_REPORTED)
    if len(columns) > 1 and recorded.vehicles:
        notes.append(NO_REACTION)
    return notes


def as_object(replay: Replay, columns: dict[str, Results]) -> dict[str, object]:
    log, checker = replay.log, replay.checker
    return {
        "log": str(log.path),
        "format": log.format,
        "exact": log.exact,
        "cut_off": log.cut_off,
        "messages": replay.messages,
        "skipped": log.skipped,
        "start_ms": log.start_ms,
        "end_ms": replay.end_ms,
        "intersections": replay.intersections,
        "settings": log.settings,
        "identical": replay.difference is None if replay.repeated else None,
        "compared": replay.compared,
        "difference": replay.difference,
        "grants": checker.grants,
        "unjudged": checker.unjudged,
        "gaps": checker.gaps,
        "verdict": replay.verdict,
        "violations": checker.count,
        "violations_by_rule": dict(checker.by_rule),
        "first_violations": checker.violations,
        "recorded": columns["recorded"],
        "what_if": {label: results for label, results in columns.items() if label != "recorded"},
        "notes": notes_of(replay, columns),
    }


def print_replay(replay: Replay, columns: dict[str, Results]) -> None:
    log = replay.log
    span = ""
    if log.start_ms is not None and replay.end_ms is not None:
        span = f" from {moment(log.start_ms)} to {moment(replay.end_ms)}"
    say(f"{log.path} ({log.format}): {replay.messages:,} messages{span}")
    if log.exact:
        settings = log.settings
        say(f"Policy {settings.policy}, layout {settings.layout.name}, seed {settings.seed}")
    say()
    if columns["recorded"].vehicles:
        _print_columns(columns, answered=log.has_answers or replay.checker.grants > 0)
    else:
        say("No vehicle's report is in this log, or in the part selected.")
    say()
    for note in notes_of(replay, columns):
        say(note)
    _print_repetition(replay)
    _print_safety(replay, columns)


def _print_columns(columns: dict[str, Results], *, answered: bool) -> None:
    shown = {label: column for label, column in columns.items() if answered or label != "recorded"}
    rows: dict[str, Score] = {}
    for label, results in shown.items():
        rows[label] = results
        if results.strategic.served + results.strategic.rejected:
            rows[f"{label}: honest"] = results.honest
            rows[f"{label}: strategic"] = results.strategic
    print_scores("run", rows)
    if not answered:
        say("The log holds reports and no answers.")
    for label, results in shown.items():
        reasons = list(results.rejections.items())[:10]
        if reasons:
            say(f"No slot, {label}: {', '.join(f'{reason} {n:,}' for reason, n in reasons)}")


def _print_repetition(replay: Replay) -> None:
    if (difference := replay.difference) is not None:
        say(f"The replay DIFFERS, first in the step at line {difference.line:,}:")
        say(f"  time      {moment(difference.time_ms)}")
        say(f"  cause     {difference.cause}")
        say(f"  recorded  {difference.recorded}")
        say(f"  replayed  {difference.replayed}")
        say(f"The log was written by release {replay.log.release or 'unknown'}.")
    elif replay.repeated:
        say(f"The replay is identical: {replay.compared:,} answers, byte for byte.")
    elif replay.log.exact:
        say(f"Not repeated: the policy {replay.log.settings.policy!r} is not built in.")
    else:
        say("Not compared byte for byte: a capture holds neither the seed nor the unit's times.")


def _print_safety(replay: Replay, columns: dict[str, Results]) -> None:
    checker = replay.checker
    judged = checker.grants - checker.unjudged
    say(f"Violations of the safety rules: {checker.count:,} (grants judged: {judged:,})")
    for violation in checker.violations:
        say(f"  {moment(violation.time_ms)}  {violation.rule}: {violation.sentence}")
    if checker.count > len(checker.violations):
        say(f"  and {checker.count - len(checker.violations):,} more")
    if checker.count and replay.assumed:
        say("Some settings were assumed. If the unit ran with others, give them as flags.")
    for label, results in columns.items():
        if label != "recorded" and results.violations:
            say(f"Violations in {label}: {results.violations:,}")
    cause = f", since {' and '.join(replay.doubts)}" * (replay.verdict == "incomplete")
    say(f"Verdict: {replay.verdict}{cause}")
    if what_ifs := [f"{name} {it.verdict}" for name, it in columns.items() if name != "recorded"]:
        say(f"Verdicts of the what-ifs: {'; '.join(what_ifs)}")
