"""One pass over a log that checks it, repeats it, and runs what-ifs beside it."""

import functools
import math
from collections.abc import Iterator, Sequence

from rsu.logs.announced import TrafficChecker
from rsu.logs.entries import Gap, Noted, Seen, Step
from rsu.logs.log import Log
from rsu.logs.selection import EVERYTHING, Selection
from rsu.logs.trips import Trips
from rsu.logs.units import Difference, Repetition, Rerun, WhatIf, checker_from
from rsu.progress import OnProgress
from rsu.protocol import Message
from rsu.results import Results, Tally, Verdict
from rsu.safety import SafetyChecker, Violation
from rsu.scheduling import POLICIES, Policy
from rsu.settings import Settings
from rsu.trips import Outcome


class Replay:
    """Iterate `outcomes()` once; afterwards the attributes tell of the whole log.

    `checker` judges the recorded grants. With `repeat`, a log that a unit wrote is run again, and
    `difference` is the first one found; `repeated` says whether that could be done, which takes a
    built-in policy or the recorded one as `policy`. `selection` narrows the outcomes and the
    violations, but every message is still played, since vehicles bear on each other.

    Recorded vehicles do not react to a what-if: their reports stay as they were.
    """

    def __init__(
        self,
        log: Log,
        what_ifs: Sequence[WhatIf] = (),
        *,
        repeat: bool = True,
        policy: Policy | None = None,
        selection: Selection = EVERYTHING,
    ) -> None:
        self.log = log
        self.messages = 0
        self.end_ms = log.start_ms
        self._selection = selection
        self._outside = None if log.exact else TrafficChecker(log.announced())
        self.checker: SafetyChecker = self._outside or checker_from(log.settings, log.records)
        if selection != EVERYTHING:
            self.checker.count_only(self._is_selected)
        name = log.settings.policy
        policy = policy if policy is not None and policy.name == name else POLICIES.get(name)
        self.repeated = repeat and log.exact and policy is not None
        self._repetition = Repetition(log, policy) if self.repeated else None
        self._trips = Trips(1 + len(what_ifs), selection)
        self._reruns = [
            Rerun(log, what_if, self.settings_at, functools.partial(self._answered, run))
            for run, what_if in enumerate(what_ifs, 1)
        ]

    @property
    def difference(self) -> Difference | None:
        return None if self._repetition is None else self._repetition.difference

    @property
    def compared(self) -> int:
        """How many answers the repetition has matched."""
        return 0 if self._repetition is None else self._repetition.compared

    @property
    def violations(self) -> list[int]:
        """As recorded, and then in each what-if."""
        return [self.checker.count, *(rerun.violations for rerun in self._reruns)]

    @property
    def verdict(self) -> Verdict:
        """On the recorded run."""
        return "unsafe" if self.checker.count else "incomplete" if self.doubts else "safe"

    @property
    def verdicts(self) -> list[Verdict]:
        """As recorded, and then in each what-if, which is judged on the reports that it got."""
        return [self.verdict, *(rerun.verdict for rerun in self._reruns)]

    @property
    def doubts(self) -> list[str]:
        """What keeps the recorded run from being judged whole, each as part of a sentence."""
        log, checker = self.log, self.checker
        causes = {
            "some grants could not be judged": checker.unjudged,
            "messages may be missing": checker.gaps,
            "the log is cut off": log.cut_off,
            "the log holds no answers": not (log.has_answers or checker.grants),
        }
        return [cause for cause, holds in causes.items() if holds]

    def results(self, tallies: Sequence[Tally]) -> list[Results]:
        """A tally of each run's outcomes, with that run's violations and verdict."""
        runs = zip(tallies, self.violations, self.verdicts, strict=True)
        return [tally.results(violations, verdict) for tally, violations, verdict in runs]

    @property
    def intersections(self) -> list[str]:
        outside = self._outside
        return self.log.intersections if outside is None else outside.announced.intersections

    @property
    def assumed(self) -> bool:
        """Whether the judging rests on settings that a capture does not hold."""
        outside = self._outside
        return outside is not None and any(map(outside.announced.is_assumed, self.intersections))

    @property
    def notes(self) -> list[str]:
        """What a reader should know: what was assumed, skipped, cut off or left unjudged."""
        notes = []
        if self._outside is not None:
            by_source: dict[str, list[str]] = {}
            for name in self.intersections:
                by_source.setdefault(self._outside.announced.source(name), []).append(name)
            for source, names in list(by_source.items())[:10]:
                more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
                notes.append(f"At {', '.join(repr(n[:128]) for n in names[:3])}{more}: {source}.")
        notes += self.log.notes
        if self.checker.unjudged:
            notes.append(
                "Grants that could not be judged, being unreadable or for want of their report or "
                f"their layout: {self.checker.unjudged:,} of {self.checker.grants:,}."
            )
        if self.checker.unanswered:
            notes.append(
                f"Vehicles whose last message got no answer: {self.checker.unanswered:,}. "
                "The unit may never have received it, so these are not counted as violations."
            )
        return notes + self.faults

    @property
    def faults(self) -> list[str]:
        """The first fault of each what-if's policy, as a note."""
        return [f"In a what-if, {fault}." for run in self._reruns for fault in run.faults[:1]]

    def settings_at(self, intersection: str) -> Settings:
        outside = self._outside
        return self.log.settings if outside is None else outside.announced.settings(intersection)

    def outcomes(self, on_progress: OnProgress | None = None) -> Iterator[tuple[Outcome, ...]]:
        """For each trip, its outcome as recorded and then in each what-if.

        Times and strategy are the true ones where the log holds them. Else the times are those of
        the last report, and the strategy is `unknown`.
        """
        trips, checker, closed_ms = self._trips, self.checker, -math.inf
        for entry in self.log.entries(on_progress):
            now_ms = self.end_ms = entry.time_ms
            for rerun in self._reruns:
                rerun.advance(now_ms)
            if isinstance(entry, Step):
                self.messages += len(entry.answers) + (entry.message is not None)
                checker.tap(now_ms, entry.message, entry.answers, entry.whole)
                if self._repetition is not None:
                    self._repetition.step(entry)
                if entry.message is not None:
                    self._reported(now_ms, entry.message)
                self._answered(0, now_ms, None, entry.answers)
            elif isinstance(entry, Seen):
                self.messages += 1
                checker.see(now_ms, entry.message)
                self._reported(now_ms, entry.message)
                self._answered(0, now_ms, None, [entry.message])
            elif isinstance(entry, Noted):
                trips.note(now_ms, entry.outcome)
            elif isinstance(entry, Gap):
                checker.interrupt()
            if abs(now_ms - closed_ms) >= 1000:
                closed_ms = now_ms
                yield from trips.close(now_ms)
        for rerun in self._reruns:
            rerun.advance(math.inf)
        yield from trips.close(math.inf)

    def _reported(self, now_ms: int, message: Message) -> None:
        levels = message.topic.split("/")
        if levels[0] != "v2i" or message.retain or not (len(levels) == 4 or levels[2:] == ["hold"]):
            return
        # A capture's clock may be off, and the times in reports are on the unit's.
        offset_ms = self.checker.clock_offset_ms(levels[1])
        if levels[2] != "report":
            for rerun in self._reruns if levels[2:] == ["hold"] or levels[2] == "command" else ():
                rerun.receive(levels[1], message, now_ms, offset_ms)
            return
        done = self._trips.report(now_ms, offset_ms, (levels[1], levels[3]), message.payload)
        for run, rerun in enumerate(self._reruns, 1):
            if done is None or not done.has_yet_to_cross(run, now_ms + offset_ms):
                rerun.receive(levels[1], message, now_ms, offset_ms)

    def _answered(self, run: int, now_ms: int, _: Message | None, answers: list[Message]) -> None:
        for message in answers:
            levels = message.topic.split("/")
            if len(levels) == 4 and levels[2] == "allocation" and not message.retain:
                offset_ms = self.checker.clock_offset_ms(levels[1])
                # A what-if's unit tells its own time.
                log_ms = now_ms - offset_ms if run else now_ms
                self._trips.answer(run, log_ms, offset_ms, (levels[1], levels[3]), message.payload)

    def _is_selected(self, found: Violation) -> bool:
        holds = functools.partial(self._selection.holds, found.time_ms, found.intersection)
        return holds(found.vehicle) or holds(found.other)
