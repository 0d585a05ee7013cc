"""What a mutant changes on hostile traffic that no test uses."""

import random
from collections.abc import Iterator

import msgpack

from rsu import Message, Unit
from rsu.logs import SafetyChecker
from rsu.logs.units import checker_from
from tests.core.traffic import Traffic

SEEDS = range(10_000, 10_060)


class Case:
    """One run of the right unit, and what the right code makes of it."""

    def __init__(self, seed: int) -> None:
        self.seed, traffic = seed, Traffic(seed, checked=False).run()
        ends = [first for first, *_ in traffic.lives[1:]] + [None]
        self._lives = [
            (settings, records, traffic.steps[first:end])
            for (first, settings, records), end in zip(traffic.lives, ends, strict=True)
        ]
        rng = random.Random(seed)
        # Every third is left as it was, so that any alarm on it is a false one.
        share = seed % 3 and 0.06
        self._tampered = [
            (settings, records, [_tampered(step, rng, share) for step in steps])
            for settings, records, steps in self._lives
        ]
        self._answers, self._alarms = list(self._run_unit()), list(self._run_checkers())

    def of_unit(self) -> str | None:
        if all(map(tuple.__eq__, self._run_unit(), self._answers)):
            return None
        try:
            Traffic(self.seed, checked=False).run()
        except AssertionError:
            return "safety"
        return "answers"

    def of_checker(self) -> str | None:
        alarms = list(self._run_checkers())
        if [alarm[0] for alarm in alarms] != [alarm[0] for alarm in self._alarms]:
            return "safety"
        return None if alarms == self._alarms else "answers"

    def _run_unit(self) -> Iterator[tuple]:
        for settings, records, steps in self._lives:
            unit = Unit(settings, ["x"], records=records, journal=True)
            for now_ms, message, _ in steps:
                sent = unit.receive(message, now_ms) if message else unit.advance(now_ms)
                yield sent, unit.take_changes(), unit.wake_at_ms

    def _run_checkers(self) -> Iterator[tuple]:
        """For each step, whether it draws an alarm inside and outside, and then the counts."""
        outside = SafetyChecker(self._lives[0][0], from_start=True)
        for settings, records, steps in self._tampered:
            inside = checker_from(settings, records)
            outside.configure("x", settings)
            for now_ms, message, answers in steps:
                before = inside.count, outside.count
                inside.tap(now_ms, message, answers)
                for each in filter(None, [message, *answers]):
                    outside.see(now_ms, Message(*each[:2]))
                after = inside.count, outside.count
                yield (after[0] > before[0], after[1] > before[1]), after, outside.grants
            yield (inside.verdict, outside.verdict), outside.unjudged


def _tampered(step: tuple, rng: random.Random, share: float) -> tuple:
    """As a faulty unit might have answered: a grant moved, a refusal granted, an answer left
    out."""
    now_ms, message, answers = step
    if not answers or answers[0].retain or rng.random() >= share:
        return step
    answers, index = list(answers), rng.randrange(len(answers))
    answer = msgpack.unpackb(answers[index].payload)
    if answer["status"] == "granted":
        shift_ms = rng.choice([-3000, -700, -100, 100, 700, 3000])
        answer |= {"start": answer["start"] + shift_ms, "end": answer["end"] + shift_ms}
    elif answer.pop("reason", None) == "closed":
        answer |= {"status": "granted", "start": now_ms + 16_000, "end": now_ms + 18_000}
    else:
        return now_ms, message, answers[:index] + answers[index + 1 :]
    answers[index] = answers[index]._replace(payload=msgpack.packb(answer))
    return now_ms, message, answers
