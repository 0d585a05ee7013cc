"""What all the intersections of a unit share."""

from collections import Counter, deque
from collections.abc import Sequence

from rsu.heads import Heads
from rsu.layout import MIN_SPEED_MPS
from rsu.scheduling import POLICIES, Body, Plan, Policy, Request, Round, Separation, Table
from rsu.scheduling.rounds import tried
from rsu.settings import Settings, is_named
from rsu.timers import Timers
from rsu.unit.kept import Changes, Kept


class Context:
    def __init__(self, settings: Settings, policy: Policy, *, journal: bool) -> None:
        self.settings = settings
        self.policy = policy
        self.separation = Separation(settings.layout, settings.tick_ms, settings.crossing_ms)
        self.heads = Heads(settings.layout)
        self.layout_digest = settings.layout.digest()
        self.basis = f"{self.layout_digest}/{settings.tick_ms}/{settings.crossing_ms}"
        self.changes: Changes | None = {} if journal else None
        self.counts: Counter[str] = Counter()
        self.faults: deque[str] = deque(maxlen=16)
        # By (intersection, key): when that is forgotten.
        self.expiries = Timers[tuple[str, str]]()
        # The intersections whose list of what is closed has changed.
        self.news: dict[str, None] = {}

    def keep(self, kept: Kept, forget_ms: int | None) -> None:
        key = (kept.intersection, kept.key)
        self.expiries.set(key, forget_ms)
        if self.changes is not None:
            self.changes[key] = kept

    def drop(self, intersection: str, key: str) -> None:
        self.expiries.set((intersection, key), None)
        if self.changes is not None:
            self.changes[intersection, key] = None

    def usual_body(self, movement: str) -> Body:
        """That of a road user who reports nothing."""
        speed_mps = max(self.settings.layout.movements[movement].speed_mps, MIN_SPEED_MPS)
        return self.separation.body(movement, None, speed_mps)

    def allows_emergency(self, vehicle: str) -> bool:
        return is_named(vehicle, self.settings.emergency)

    def plan(self, requests: Sequence[Request], granted: Table, foreseen: Plan | None) -> Plan:
        """The policy's plan if it is safe. None is trusted: `serial` stands in if it fails."""
        self.counts["rounds"] += 1
        if not isinstance(plan := tried(self.policy, requests, granted, foreseen), str):
            return plan
        self.counts["policy_faults"] += 1
        self.faults.append(plan)
        return POLICIES["serial"].plan(Round(requests, granted.draft()))
