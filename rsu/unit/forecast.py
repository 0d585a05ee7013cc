"""A round planned before it closes, so that a live unit need not stop to plan it."""

import contextlib
from collections.abc import Sequence

from rsu.scheduling import Plan, Policy, Request, Round, Table


class Forecast:
    """Shares nothing that changes with its unit, so `work` may run in another thread.

    A policy is a pure function. So if the round closes with these requests and slots, this is the
    plan that it would get anyway; and if not, or if `work` has not finished, it is not used.
    """

    def __init__(self, policy: Policy, requests: Sequence[Request], granted: Table) -> None:
        self.requests = requests
        self.plan: Plan | None = None
        # Cleared once the round has changed or closed, so that no work is spent on it.
        self.wanted = True
        self._policy = policy
        self._granted = granted

    def work(self) -> None:
        if not self.wanted:
            return
        # A policy that fails here fails again when the round closes, and is reported then.
        with contextlib.suppress(Exception):
            self.plan = self._policy.plan(Round(tuple(self.requests), self._granted.draft()))
