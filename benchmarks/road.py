"""Encounters on the road, in virtual time: bad links and clocks, stalls, emergency vehicles."""

import statistics
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.support.figures import Figures
from rsu import Settings, Unit
from rsu.layout import FOUR_WAY, SINGLE
from rsu.protocol import decode_allocation, decode_report
from rsu.results import Results
from rsu.scheduling import POLICIES
from vehicle_agents import Impairment, Poisson, Trouble, simulate

RUNS = 40
AMBULANCES = ("ambulance-*",)
CLOCKS = {"clock_error_ms": 3_600_000, "clock_step_ms": 10_000, "drift_ppm": 200}


def _link(loss: float) -> Impairment:
    return Impairment(loss, jitter_ms=200, uplink_ms=800, downlink_ms=800)


def _hostile(seed: int, count: int) -> Results:
    layout, rate = (FOUR_WAY, 900) if seed % 2 else (SINGLE, 500)
    policy = list(POLICIES)[seed % len(POLICIES)]
    settings = Settings(policy=policy, layout=layout, seed=seed, emergency=AMBULANCES)
    trouble = Trouble(**CLOCKS, restart_every_s=600, reboots=0.3, emergencies=0.01, no_shows=0.01)
    link = _link((0.3, 0.3, 0.1, 0)[seed // 10])
    return simulate(
        Unit(settings, ["x"]), Poisson(settings, rate, count), impairment=link, trouble=trouble
    )


class _Resumption:
    """From the unit's steps: how long after each all-clear it grants a vehicle that stood
    waiting."""

    def __init__(self, unit: Unit) -> None:
        self.delays_ms: list[int] = []
        self._unit, self._standing = unit, set[str]()
        self._blocked, self._cleared_ms = False, None
        unit.taps.append(self._tap)

    def _tap(self, now_ms: int, message, answers) -> None:
        blocked = bool(self._unit.closed("x")[1])
        if blocked or self._blocked:
            self._cleared_ms = now_ms if not blocked and self._standing else None
        self._blocked = blocked
        for answer in (decode_allocation(a.payload) for a in answers if not a.retain):
            if answer.reason == "closed" and message and message.topic.endswith(answer.vehicle):
                if (decode_report(message.payload).desired or 0) < now_ms + 1000:
                    self._standing.add(answer.vehicle)
            elif answer.status == "granted" and answer.vehicle in self._standing:
                self._standing.remove(answer.vehicle)
                if self._cleared_ms is not None:
                    self.delays_ms.append(now_ms - self._cleared_ms)
                    self._cleared_ms = None


def _stalls(hostile: bool, count: int) -> tuple[Results, list[int]]:
    settings = Settings(layout=FOUR_WAY, seed=1)
    unit = Unit(settings, ["x"])
    resumption = _Resumption(unit)
    link = _link(0.3) if hostile else Impairment(delay_ms=10, jitter_ms=20)
    trouble = Trouble(stalls=1 / 200, stall_ms=60_000, **CLOCKS)
    results = simulate(unit, Poisson(settings, 900, count), impairment=link, trouble=trouble)
    return results, resumption.delays_ms


def _waits_s(allowed: bool, count: int) -> tuple[float, float]:
    """How long after their desired times emergency vehicles start, and the others."""
    settings, waits = Settings(layout=FOUR_WAY, seed=1, emergency=AMBULANCES * allowed), ([], [])

    def note(_: int, outcome) -> None:
        late_ms = max(0, outcome.start_ms - outcome.trip.desired_ms)
        waits[not outcome.trip.vehicle.startswith("ambulance-")].append(late_ms / 1000)

    trips, trouble = Poisson(settings, 2000, count), Trouble(emergencies=0.02)
    link = Impairment(delay_ms=10, jitter_ms=20)
    simulate(Unit(settings, ["x"]), trips, impairment=link, trouble=trouble, on_outcome=note)
    return statistics.fmean(waits[0]), statistics.fmean(waits[1])


def main() -> None:
    with Figures(__doc__) as figures, ProcessPoolExecutor() as pool:
        total, some = (8000, 2000) if figures.quick else (1_000_000, 30_000)
        for hostile in (False, True):
            results, delays_ms = pool.submit(_stalls, hostile, some).result()
            met, link = results.encounters, "bad link" if hostile else "good link"
            figures.show(f"stalls, {link}: crossed", f"{results.served:,} of {some:,}")
            figures.show("  encounters; unpreventable", f"{met.count}; {met.unpreventable}")
            figures.expect_none("  by vehicles that heard in time", met.unheeded)
            figures.expect_none("  violations of the safety rules", results.violations)
            label = f"  grants resume, median and most of {len(delays_ms)}"
            value = f"{statistics.median(delays_ms):.0f}, {max(delays_ms)} ms"
            if hostile:  # A vehicle's own round trip there takes up to 2 s.
                figures.show(label, value)
            else:
                figures.judge(label, value, "1000 ms or less", max(delays_ms) <= 1000)
        (plain_s, others_s), (urgent_s, after_s) = pool.map(_waits_s, (False, True), (some, some))
        figures.show(
            "emergency vehicles wait, without and with", f"{plain_s:.3f}, {urgent_s:.3f} s"
        )
        figures.show("the others wait, without and with", f"{others_s:.3f}, {after_s:.3f} s")
        share = urgent_s / plain_s
        figures.judge("  with / without", f"{share:.3f}", "under 0.25", share < 0.25)

        served = violations = encounters = 0
        rejections = Counter[str]()
        for done, results in enumerate(pool.map(_hostile, range(RUNS), [total // RUNS] * RUNS), 1):
            served += results.served
            violations += results.violations
            encounters += results.encounters.count
            rejections.update(results.rejections)
            if done % 4 == 0 and not figures.quick:
                figures.show(
                    f"  {done} of {RUNS} runs", f"{served:,} served, {encounters} encounters"
                )
        figures.show("vehicles served", f"{served:,} of {total:,}")
        if rejections:
            figures.show("the others", str(dict(rejections)))
        figures.expect_none("encounters", encounters)
        figures.expect_none("violations of the safety rules", violations)


if __name__ == "__main__":
    main()
