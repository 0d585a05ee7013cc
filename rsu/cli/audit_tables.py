"""What `rsu audit` prints of each search. Each function takes the findings by policy."""

from collections.abc import Mapping

from rsu.cli.lies import ending, lie_sentence, seconds, span
from rsu.cli.lottery import NAME
from rsu.cli.output import print_table, say
from rsu.studies.audit.pairs import PairAudit, TableAudit
from rsu.studies.audit.rounds import SAMPLED_LIES, RoundAudit
from rsu.studies.audit.streams import ANY, StreamAudit


def print_pairs(
    found: Mapping[str, PairAudit],
    table: TableAudit,
    lottery: PairAudit | None,
    commands: Mapping[str, str | None],
) -> None:
    some = next(iter(found.values()))
    say()
    say(
        f"Pairs: {_share(some.searched, some.pairs)} pairs that conflict, and for each vehicle "
        f"{_share(some.lies_searched, some.lies)} lies."
    )
    rows = [
        [name, pairs.lie_pays, _figure(pairs.largest_gain_s2), _figure(pairs.mean_cost_s2)]
        for name, pairs in found.items()
    ]
    rows.append(["(printed Table I)", table.lie_pays, None, _figure(table.mean_cost_s2)])
    if lottery is not None:
        figures = map(_figure, (lottery.largest_gain_s2, lottery.mean_cost_s2))
        rows.append([f"({NAME})", lottery.lie_pays, *figures])
    print_table(["policy", "pairs where a lie pays", "largest gain", "mean cost, honest"], rows)
    say(
        f"The printed table misses the best equilibrium in {table.misses_best_equilibrium:,} pairs."
    )
    say(f"In {table.unreachable:,}, left out of its mean, it can give an unreachable slot.")
    for name, pairs in found.items():
        if pairs.example is not None:
            say(f"{name}: {lie_sentence(pairs.example.lie)}")
            say(f"  {commands[name]}")


def print_rounds(found: Mapping[str, RoundAudit]) -> None:
    say()
    say(
        f"Rounds: a sample of {next(iter(found.values())).searched:,}, of three to five vehicles. "
        f"In each, one tries the lies next to the truth and up to {SAMPLED_LIES} others."
    )
    print_table(
        ["policy", "rounds where a lie pays", "largest gain"],
        (
            [name, rounds.lie_pays, _figure(rounds.largest_gain_s2)]
            for name, rounds in found.items()
        ),
    )
    for name, rounds in found.items():
        if (example := rounds.example) is not None:
            say(f"{name}: {lie_sentence(example.lie)}")
            vehicles = (f"{v.movement} {span(v.earliest_s, v.desired_s)}" for v in example.vehicles)
            say(f"  In order of arrival: {', '.join(vehicles)}")
            if example.granted_s:
                slots = (f"{movement} at {seconds(start)}" for movement, start in example.granted_s)
                say(f"  Granted before: {', '.join(slots)}")


def print_streams(found: Mapping[str, StreamAudit]) -> None:
    some = next(iter(found.values()))
    say()
    say(
        f"Streams: {some.vehicles:,} vehicles, run again with one lying at a time, or two "
        f"together. Gains are in cost plus {'bill' if some.billed else 'payment'}, as a mean "
        "over the liars."
    )
    print_table(
        [
            "policy",
            "liars",
            "honest",
            "tactics",
            "pay for",
            "in hindsight",
            "as a habit",
            "largest",
        ],
        (
            [
                *((name, stream.searched, _figure(stream.honest_s2)) if not index else [""] * 3),
                kind,
                gains.lie_pays,
                *map(
                    _figure, (gains.hindsight_gain_s2, gains.habit_gain_s2, gains.largest_gain_s2)
                ),
            ]
            for name, stream in found.items()
            for index, (kind, gains) in enumerate(stream.kinds.items())
        ),
    )
    for name, stream in found.items():
        if not stream.searched:
            say(f"{name}: none of the vehicles got a slot when honest, so nothing was searched.")
        if stream.cut:
            say(f"{name}: {stream.cut:,} bills were cut, in {stream.runs:,} runs.")
        for kind, gains in stream.kinds.items():
            if (example := gains.example) is not None and kind != ANY:
                truth = span(example.earliest_s, example.desired_s)
                lying = ending([example.lying_start_s], example.lying_payment)
                honest = ending([example.honest_start_s], example.honest_payment)
                say(f"{name}: {example.vehicle}, truly {truth}, {example.tactic}.")
                who = "gains" if example.partner is None else f"with {example.partner} gains"
                say(f"  It starts at {lying}, not {honest}, and {who} {example.gain_s2:.4g} s².")


def _share(searched: int, count: int) -> str:
    return f"all {count:,}" if searched == count else f"a sample of {searched:,} of the {count:,}"


def _figure(value: float | None) -> str | None:
    return None if value is None else f"{value:,.4f}"
