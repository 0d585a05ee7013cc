"""`rsu audit`: search for lies that pay."""

import shlex
import sys
from functools import partial

import click
from msgspec import Struct

from rsu.cli.audit_tables import print_pairs, print_rounds, print_streams
from rsu.cli.fleet_options import FleetFlags, StrategyFlags, fleet_options
from rsu.cli.lies import seconds
from rsu.cli.lottery import lottery_hint, lottery_option, solve_lottery
from rsu.cli.options import given_flags
from rsu.cli.outcomes import settle_option
from rsu.cli.output import json_option, print_json, progress, say
from rsu.cli.policy_list import Contender, contenders, many_policies
from rsu.cli.unit_options import UnitFlags, unit_options
from rsu.errors import InputError
from rsu.studies.audit.pairs import (
    PairAudit,
    TableAudit,
    audit_lottery,
    audit_pairs,
    audit_table,
    conflicting_pairs,
)
from rsu.studies.audit.rounds import RoundAudit, audit_rounds
from rsu.studies.audit.streams import StreamAudit, audit_stream

_PARTS = ("pairs", "rounds", "streams")
_EVERY_PAIR_UP_TO_TICKS = 20
_SAMPLED_PAIRS = 40
_ROUNDS = 200
_LIARS = 500
_VEHICLES = 1000
_MAX_VEHICLES = 1_000_000

_size_option = partial(click.option, type=click.IntRange(1, 1_000_000), metavar="N")


class _Findings(Struct):
    pairs: PairAudit | None = None
    rounds: RoundAudit | None = None
    streams: StreamAudit | None = None


@many_policies("mechanism")
@click.command("audit")
@unit_options
@click.option("--only", multiple=True, type=click.Choice(_PARTS), help="Do just these searches.")
@_size_option(
    "--pairs",
    help=f"Search a sample of this many pairs.  [default: all, or {_SAMPLED_PAIRS} where the "
    f"crossing is over {_EVERY_PAIR_UP_TO_TICKS} ticks]",
)
@_size_option("--rounds", help=f"Make up this many rounds.  [default: {_ROUNDS}]")
@_size_option(
    "--streams",
    help=f"Run the stream again for this many of its vehicles, each lying.  [default: {_LIARS}]",
)
@lottery_option
@fleet_options
@settle_option
@click.option("--check", is_flag=True, help="Exit with status 1 if any lie pays.")
@json_option
def command(
    *,
    unit_flags: UnitFlags,
    fleet_flags: FleetFlags,
    only: tuple[str, ...],
    lottery: bool,
    settle: bool,
    check: bool,
    as_json: bool,
    **sizes: int | None,
) -> None:
    """Search for lies that pay: in pairs, in rounds of three to five, and in whole streams.

    Pairs are on the paper's junction. Rounds and streams are on --layout, and a stream is 1,000
    made-up vehicles unless the traffic flags say otherwise. --settle is for streams: pairs and
    rounds are scored with the policy's own payments.

    \b
    rsu audit --policy all --crossing-ms 800 --only pairs
    """
    parts = only or _PARTS
    _refuse_unused(parts)
    field = contenders(unit_flags, "mechanism")
    settings = field[0].settings
    found = {contender.policy.name: _Findings() for contender in field}
    table: TableAudit | None = None
    drawn: PairAudit | None = None
    if "streams" in parts:  # Read first, so that a bad file is refused before the long work.
        traffic = fleet_flags.traffic(settings, StrategyFlags(None, None), count=_VEHICLES)
        if not 0 < traffic.count <= _MAX_VEHICLES:
            raise InputError(f"a stream has 1 to {_MAX_VEHICLES:,} vehicles, not {traffic.count:,}")
        trips, liars = list(traffic.trips), min(sizes["streams"] or _LIARS, traffic.count)
    if "pairs" in parts:
        table, drawn = _search_pairs(field, sizes["pairs"], found, lottery=lottery)
    for _, own, policy in field:
        if "rounds" in parts:
            with progress(f"{policy.name}, rounds", count := sizes["rounds"] or _ROUNDS) as update:
                found[policy.name].rounds = audit_rounds(policy, own, count, update)
        if "streams" in parts:
            with progress(f"{policy.name}, streams", liars) as update:
                found[policy.name].streams = audit_stream(
                    policy,
                    own,
                    trips,
                    liars=liars,
                    ahead_ms=fleet_flags.ahead_ms,
                    settle=settle,
                    on_progress=update,
                )

    commands = {c.policy.name: _pair_command(c, found[c.policy.name].pairs) for c in field}
    if as_json:
        shared = {name: getattr(settings, name) for name in ("tick_ms", "crossing_ms", "seed")}
        print_json(
            shared
            | {"policies": found, "printed_table": table, "lottery": drawn, "commands": commands}
        )
    else:
        say(
            f"Crossing {settings.crossing_ms} ms, tick {settings.tick_ms} ms, "
            f"layout {settings.layout.name}, seed {settings.seed}. Costs and gains are in s²."
        )
        if table is not None:
            searched = {name: f.pairs for name, f in found.items() if f.pairs}
            print_pairs(searched, table, drawn, commands)
            if drawn is None:
                say(lottery_hint(settings))
        if "rounds" in parts:
            print_rounds({name: f.rounds for name, f in found.items() if f.rounds})
        if "streams" in parts:
            print_streams({name: f.streams for name, f in found.items() if f.streams})
    if check and any(map(_a_lie_pays, found.values())):
        sys.exit(1)


def _refuse_unused(parts: tuple[str, ...]) -> None:
    needs = {part: [part] for part in _PARTS}
    needs["pairs"].append("lottery")
    needs["streams"] += ["demand", "rate", "count", "duration", "ahead_ms", "window_ms"]
    needs["streams"] += ["lead_ms", "horizon_ms", "max_vehicles", "settle", "gate_ms", "max_weight"]
    needs["streams" if "streams" in parts else "rounds"].append("layout")
    for part, flags in needs.items():
        for flag in flags:
            if part not in parts and flag in given_flags():
                raise InputError(
                    f"--{flag.replace('_', '-')} is for {part}, which --only leaves out"
                )


def _search_pairs(
    field: list[Contender], most: int | None, found: dict[str, _Findings], *, lottery: bool
) -> tuple[TableAudit, PairAudit | None]:
    settings = field[0].settings
    crossing = settings.crossing_ms // settings.tick_ms
    if most is None and crossing > _EVERY_PAIR_UP_TO_TICKS:
        most = _SAMPLED_PAIRS
    pairs = conflicting_pairs(crossing, most, settings.seed)
    drawn = audit_lottery(solve_lottery(settings), settings, pairs) if lottery else None
    for _, own, policy in field:
        with progress(f"{policy.name}, pairs", len(pairs)) as update:
            found[policy.name].pairs = audit_pairs(policy, own, pairs, update)
    with progress("printed Table I, pairs", len(pairs)) as update:
        return audit_table(settings, pairs, update), drawn


def _pair_command(contender: Contender, audit: PairAudit | None) -> str | None:
    if audit is None or audit.example is None:
        return None
    times = [seconds(time) for vehicle in audit.example.vehicles_s for time in vehicle]
    settings = contender.settings
    grid = ["--tick-ms", str(settings.tick_ms), "--crossing-ms", str(settings.crossing_ms)]
    return shlex.join(["rsu", "pair", *times, *grid, "--policy", contender.reference])


def _a_lie_pays(found: _Findings) -> bool:
    searches = [found.pairs, found.rounds, *(found.streams.kinds.values() if found.streams else ())]
    return any(search is not None and search.lie_pays for search in searches)
