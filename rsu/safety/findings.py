"""What the checker has found."""

from collections import Counter
from collections.abc import Callable
from typing import Literal

from msgspec import Struct

MAX_KEPT = 20

Rule = Literal[
    "separation", "lane_order", "earliest", "lead", "moved", "answer", "blocked", "closed", "lights"
]


class Violation(Struct, frozen=True):
    """One breach of a safety rule. `other` is the second vehicle, where it takes two."""

    rule: Rule
    time_ms: int
    intersection: str
    vehicle: str
    sentence: str
    other: str | None = None

    def __str__(self) -> str:
        return self.sentence


class Findings:
    """Counts every violation that is `wanted`, and keeps the first few."""

    def __init__(self) -> None:
        self.by_rule: Counter[str] = Counter()
        self.first: list[Violation] = []
        self.wanted: Callable[[Violation], bool] = lambda violation: True
        self.grants = self.unjudged = self.unanswered = self.gaps = 0

    def add(self, violation: Violation) -> None:
        if self.wanted(violation):
            self.by_rule[violation.rule] += 1
            if len(self.first) < MAX_KEPT:
                self.first.append(violation)

    def withdraw(self, violation: Violation) -> None:
        if self.wanted(violation):
            self.by_rule -= Counter([violation.rule])
            self.first[:] = [kept for kept in self.first if kept is not violation]
