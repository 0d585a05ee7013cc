"""The rules that a client must keep, and how it stands on each."""

from typing import Literal, NamedTuple

from msgspec import Struct

MAX_MESSAGES_A_SECOND = 20

Result = Literal["pass", "fail", "untested", "unseen", "lacks"]
"""Untested: the check did not get that far. Unseen: a correct client need not show this. Lacks: the
client does not do this, and is safe without it."""


class Rule(NamedTuple):
    demand: str
    mend: str


RULES = {
    "valid": Rule(
        "Sends reports that the unit can serve",
        "Publish one msgpack map or JSON object, not retained, on v2i/<intersection>/report/"
        "<vehicle>, with `seq` and `desired` in milliseconds since the Unix epoch.",
    ),
    "seq": Rule(
        "Gives each new message a higher seq",
        "Raise `seq` whenever any field changes, and resend unchanged. Start from the clock in "
        "milliseconds, so that it also grows when the client restarts under the same name.",
    ),
    "pace": Rule(
        f"Sends at most {MAX_MESSAGES_A_SECOND} messages a second",
        "Wait about 500 ms before each resend, and before reporting again after a rejection.",
    ),
    "resend": Rule(
        "Resends when no answer comes",
        "Resend about every 500 ms until the answer is granted or rejected. QoS 1 only reaches "
        "the broker.",
    ),
    "restart": Rule(
        "Carries on through a restart of the unit",
        "Keep resending, without a limit on tries, when the status goes offline and comes back.",
    ),
    "old-seq": Rule(
        "Ignores an answer to an old seq",
        "Drop every allocation whose `seq` is not that of the newest message: its slot may be "
        "another vehicle's by now.",
    ),
    "pending": Rule(
        "Resends when no decision follows pending",
        "`pending` is no slot, and the grant can be lost. Resend once `decide_at` has passed.",
    ),
    "rejection": Rule(
        "Takes a rejection as final",
        "After `rejected`, stop resending and stay out. To try again, report with a higher `seq`.",
    ),
    "grant": Rule(
        "Takes a grant as final",
        "Subscribe to v2i/<intersection>/allocation/<vehicle> before reporting, and stop once "
        "`granted` comes. A new report gives the slot up.",
    ),
    "repeat": Rule(
        "Keeps its grant when answers come twice or late",
        "Once a `seq` is granted, ignore further answers to it: copies and a late `pending` are "
        "normal.",
    ),
    "entry": Rule(
        "Crosses only in a slot that it holds",
        "Enter at the `start` of the newest report's grant, which may not be the desired time, and "
        "send `done` after crossing. To give up, send `cancel`.",
    ),
    "revoked": Rule(
        "Stops when its grant is revoked",
        "Listen until you enter. On `rejected` with the `seq` of your grant, stop and report "
        "again. If you cannot stop, send nothing until you have crossed.",
    ),
    "clock": Rule(
        "Keeps its slot when the unit's clock is not its own",
        "Slots are on the unit's clock, which may be set between trips. Put `probe` in each "
        "report, and place the slot by the bounds that come with its grant.",
    ),
    "late-status": Rule(
        "Keeps its slot when the status comes late",
        "A status may have been under way for any time. Put `probe` in each report, and place "
        "the slot by the bounds that come with its grant.",
    ),
}


class Verdict(Struct, frozen=True):
    """`seen` is the evidence. `mend` is set on a failure or a lack."""

    rule: str
    demand: str
    result: Result
    seen: str
    mend: str | None = None


class Scorecard:
    """The first failure of a rule stands, whatever comes after."""

    def __init__(self) -> None:
        self._marks: dict[str, tuple[Result, str]] = {}

    def mark(self, rule: str, result: Result, seen: str) -> None:
        if not self.failed(rule):
            self._marks[rule] = (result, seen)

    def mark_if_open(self, rule: str, result: Result, seen: str) -> None:
        self._marks.setdefault(rule, (result, seen))

    def failed(self, rule: str) -> bool:
        return rule in self._marks and self._marks[rule][0] == "fail"

    def verdicts(self, why_untested: str) -> list[Verdict]:
        verdicts = []
        for name, rule in RULES.items():
            result, seen = self._marks.get(name, ("untested", why_untested))
            mend = rule.mend if result in ("fail", "lacks") else None
            verdicts.append(Verdict(name, rule.demand, result, seen, mend))
        return verdicts
