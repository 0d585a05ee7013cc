"""One cell of a sweep: a mixed fleet, held against the same traffic when all are honest."""

import hashlib
import inspect
from collections import defaultdict
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import fmean

import msgspec
from msgspec import Struct
from msgspec.structs import force_setattr

from rsu.plugins import load_policy
from rsu.results import Results, Verdict
from rsu.settings import Settings
from rsu.studies.sweep.foresight import foresight_starts
from rsu.trips import PEDESTRIAN, UNCONNECTED, Outcome, Trip
from rsu.unit import Unit
from vehicle_agents.mix import Mix
from vehicle_agents.simulation import simulate
from vehicle_agents.strategies import Strategy, load_strategy
from vehicle_agents.traffic import Poisson, is_on_foot

_NOT_STRATEGIC = ("honest", UNCONNECTED)


class Demand(Struct, frozen=True):
    """`count` vehicles made up at the rate, or else `trips`, which come at about that rate.

    `connected` is the share of vehicles that can report. `pedestrians_per_hour` are made up too.
    """

    name: str
    rate_per_hour: float
    count: int
    trips: tuple[Trip, ...] | None = None
    connected: float = 1.0
    pedestrians_per_hour: float = 0.0


class Cell(Struct, frozen=True):
    """All that decides a run. `policy` and `strategy` are references, for a worker to load."""

    policy: str
    settings: Settings
    traffic: Demand
    strategy: str
    share: float
    ahead_ms: int
    settle: bool = False


class Run(Struct, frozen=True):
    """A row of `runs.csv`. Costs are squared deviations on true times, of the served vehicles.

    The loss and the gain are for each vehicle, in cost plus payment, against its own result when
    all are honest. A figure is None where it has no vehicle to stand on. `bills_cut` is None
    unless the run was settled, and then each payment is a bill. People on foot count only in
    `pedestrian_wait_s`.
    """

    policy: str
    traffic: str
    rate_per_hour: float
    strategy: str
    strategic_share: float
    seed: int
    vehicles: int
    strategic: int
    rejected: int
    violations: int
    policy_faults: int
    total_cost_s2: float
    mean_cost_s2: float | None
    mean_payment: float | None
    honest_loss_s2: float | None
    strategic_gain_s2: float | None
    foresight_cost_s2: float
    price_of_anarchy: float | None
    verdict: Verdict = "safe"
    bills_cut: int | None = None
    mean_delay_s: float | None = None
    pedestrian_wait_s: float | None = None

    def __post_init__(self) -> None:
        if self.violations:  # A released journal holds the count alone.
            force_setattr(self, "verdict", "unsafe")


def run_cell(cell: Cell) -> Run:
    settings, traffic, policy = cell.settings, cell.traffic, load_policy(cell.policy)
    trips = traffic.trips or tuple(
        Poisson(settings, traffic.rate_per_hour, traffic.count, traffic.pedestrians_per_hour)
    )
    strategy = load_strategy(cell.strategy, traffic.rate_per_hour)

    def play(share: float) -> tuple[list[Outcome], Results, int]:
        unit, outcomes = Unit(settings, ["sim"], policy=policy), list[Outcome]()
        results = simulate(
            unit,
            trips,
            mix=Mix(share, strategy, traffic.rate_per_hour, traffic.connected),
            ahead_ms=cell.ahead_ms,
            on_outcome=None if cell.settle else lambda now_ms, outcome: outcomes.append(outcome),
            settle=cell.settle,
            on_billed=(lambda outcome, bills: outcomes.append(outcome)) if cell.settle else None,
        )
        outcomes = [outcome for outcome in outcomes if outcome.strategy != PEDESTRIAN]
        return outcomes, results, unit.counts["policy_faults"]

    outcomes, results, faults = play(cell.share)
    served = [outcome for outcome in outcomes if outcome.start_ms is not None]
    honest_losses, strategic_losses = _losses(served, play(0.0)[0] if cell.share else served)
    total = sum(map(_cost, served))
    cars = [trip for trip in trips if not is_on_foot(trip, settings.layout)]
    starts = foresight_starts(settings, cars)
    yardstick = sum((s - trip.desired_ms) ** 2 for s, trip in zip(starts, cars, strict=True)) / 1e6
    assert results.flows is not None
    on_foot = results.flows.by_kind.get("pedestrian")
    return Run(
        policy=policy.name,
        traffic=traffic.name,
        rate_per_hour=traffic.rate_per_hour,
        strategy=strategy.name,
        strategic_share=cell.share,
        seed=settings.seed,
        vehicles=len(outcomes),
        strategic=sum(outcome.strategy not in _NOT_STRATEGIC for outcome in outcomes),
        rejected=len(outcomes) - len(served),
        violations=results.violations,
        policy_faults=faults,
        total_cost_s2=round(total, 6),
        mean_cost_s2=_mean(map(_cost, served)),
        mean_payment=_mean(o.payment for o in served if o.payment is not None),
        honest_loss_s2=_mean(honest_losses),
        strategic_gain_s2=_mean(-loss for loss in strategic_losses),
        foresight_cost_s2=yardstick,
        # Leaving vehicles out would flatter the ratio.
        price_of_anarchy=round(total / yardstick, 6) if yardstick and served == outcomes else None,
        verdict=results.verdict,
        bills_cut=None if results.bills is None else results.bills.cut,
        mean_delay_s=_rounded(results.flows.vehicles.mean_delay_s),
        pedestrian_wait_s=None if on_foot is None else _rounded(on_foot.mean_delay_s),
    )


def keys_of(cells: Sequence[Cell]) -> list[str]:
    """A name for each cell that changes with its inputs, the release and the users' own code."""
    policies = {name: _source_of(load_policy(name).plan) for name in {c.policy for c in cells}}
    strategies = {name: _sources_of(load_strategy(name)) for name in {c.strategy for c in cells}}
    # The keys in users' journals hash each built-in's file as it was in 0.1.0. That text is kept
    # as a salt, so that tidying such a file does not cost them their finished runs.
    salts = msgspec.json.decode(Path(__file__).with_name("salts.json").read_bytes())
    policies |= {name: text.encode() for name, text in salts["policy"].items()}
    strategies |= {name: text.encode() for name, text in salts["strategy"].items()}
    release = version("rsu").encode()
    return [
        hashlib.blake2b(
            release + policies[cell.policy] + strategies[cell.strategy] + _text_of(cell),
            digest_size=16,
        ).hexdigest()
        for cell in cells
    ]


def _text_of(cell: Cell) -> bytes:
    """What is newer than the journal's format counts only where it is set."""
    fields, defaults = msgspec.to_builtins(cell), Settings()
    if not cell.settle:
        del fields["settle"]
    if cell.traffic.connected == 1 and not cell.traffic.pedestrians_per_hour:
        del fields["traffic"]["connected"], fields["traffic"]["pedestrians_per_hour"]
    for name in Settings.__struct_fields__[Settings.__struct_fields__.index("seed") + 1 :]:
        if getattr(cell.settings, name) == getattr(defaults, name):
            del fields["settings"][name]
    return msgspec.json.encode(fields)


def _sources_of(strategy: Strategy) -> bytes:
    return b"".join(_source_of(part) for part in (strategy.choose, strategy.tricks) if part)


def _source_of(function: object) -> bytes:
    """The file that defines a function, a partial one, or a callable object."""
    function = getattr(function, "func", function)
    module = inspect.getmodule(function) or inspect.getmodule(type(function))
    name = getattr(module, "__file__", None)
    return b"" if name is None else Path(name).read_bytes()


def _losses(served: list[Outcome], all_honest: list[Outcome]) -> tuple[list[float], list[float]]:
    """How much worse off each honest vehicle is, and each strategic one."""
    before: defaultdict[Trip, list[float]] = defaultdict(list)
    for outcome in all_honest:
        if outcome.start_ms is not None:
            before[outcome.trip].append(_cost(outcome) + (outcome.payment or 0.0))
    honest, strategic = list[float](), list[float]()
    for outcome in served:
        if before[outcome.trip]:
            loss = _cost(outcome) + (outcome.payment or 0.0) - before[outcome.trip].pop(0)
            (honest if outcome.strategy in _NOT_STRATEGIC else strategic).append(loss)
    return honest, strategic


def _cost(outcome: Outcome) -> float:
    assert outcome.start_ms is not None
    return ((outcome.start_ms - outcome.trip.desired_ms) / 1000) ** 2


def _mean(values: Iterable[float]) -> float | None:
    listed = list(values)
    return round(fmean(listed), 6) + 0.0 if listed else None


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 6)
