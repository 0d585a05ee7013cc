"""Collisions in SUMO when one vehicle in 200 stalls in the four-arm junction for up to 30 s.

The vehicles that see brake for a stalled one by themselves. The blind ones follow their own lane,
and know of others' only what the unit tells them.
"""

import contextlib
import math
import tempfile
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from unittest.mock import patch

from benchmarks.support.figures import Figures
from rsu.settings import Settings
from rsu.sumo.scenario import four_arm
from vehicle_agents.trouble import Trouble

RATE_PER_HOUR, DURATION_S = 1600, 3600
TROUBLE = Trouble(stalls=1 / 200, stall_ms=30_000)


def main() -> None:
    with Figures(__doc__) as figures, tempfile.TemporaryDirectory() as name:
        if find_spec("libsumo") is None:
            figures.show("not run", "install the extra `sumo`")
            return
        from rsu.sumo.study import prepare
        from vehicle_agents.sumo.applicant import Applicant
        from vehicle_agents.sumo.lookout import Lookout
        from vehicle_agents.sumo.run import Options, run

        folder = Path(name)
        study = prepare(
            four_arm(folder, RATE_PER_HOUR, 100 if figures.quick else DURATION_S), folder
        )
        for blind, revoking in product((True, False), repeat=2):
            with contextlib.ExitStack() as stack:
                if blind:
                    stack.enter_context(patch.object(Lookout, "danger_m", lambda *_: math.inf))
                if not revoking:
                    stack.enter_context(patch.object(Applicant, "say_blocked", lambda _: None))
                ours = run(study, Settings(seed=1), folder, Options(trouble=TROUBLE))
            label = f"{'blind' if blind else 'seeing'}, {'with' if revoking else 'no'} revocation"
            pairs = f"{ours.collisions} by SUMO's check, {ours.overlaps} by rectangles"
            figures.show(f"{label}: colliding pairs", pairs)
            if revoking:
                figures.show("  said `blocked`", f"{ours.blocked} of {ours.vehicles:,}")
                figures.expect_none(
                    "  entered, though told in time to stop", ours.entries_without_grant
                )


if __name__ == "__main__":
    main()
