"""What all the intersections of a unit share."""

from collections import Counter, deque
from collections.abc import Sequence

from rsu.scheduling import POLICIES, Plan, Policy, Request, Round, Separation, Table
from rsu.scheduling.rounds import tried
from rsu.settings import Settings
from rsu.timers import Timers
from rsu.unit.record import Record

Changes = dict[tuple[str, str], Record | None]
"""By (intersection, vehicle): the record to store, or None to delete it."""


class Context:
    def __init__(self, settings: Settings, policy: Policy, *, journal: bool) -> None:
        self.settings = settings
        self.policy = policy
        self.separation = Separation(settings.layout, settings.tick_ms, settings.crossing_ms)
        self.layout_digest = settings.layout.digest()
        self.basis = f"{self.layout_digest}/{settings.tick_ms}/{settings.crossing_ms}"
        self.changes: Changes | None = {} if journal else None
        self.counts: Counter[str] = Counter()
        self.faults: deque[str] = deque(maxlen=16)
        # By (intersection, vehicle): when its record is forgotten.
        self.expiries = Timers[tuple[str, str]]()

    def plan(self, requests: Sequence[Request], granted: Table, foreseen: Plan | None) -> Plan:
        """The policy's plan if it is safe. None is trusted: `serial` stands in if it fails."""
        self.counts["rounds"] += 1
        if not isinstance(plan := tried(self.policy, requests, granted, foreseen), str):
            return plan
        self.counts["policy_faults"] += 1
        self.faults.append(plan)
        return POLICIES["serial"].plan(Round(requests, granted.draft()))
