"""`rsu pair`: one pair of vehicles, explained."""

import textwrap
from decimal import Decimal
from pathlib import Path

import click

from rsu.cli.lies import lie_sentence, seconds, span
from rsu.cli.lottery import NAME, lottery_hint, lottery_option, solve_lottery
from rsu.cli.options import FILE, SHOW_DEFAULTS
from rsu.cli.output import json_option, note, print_json, print_table, progress, say
from rsu.cli.policy_list import contenders
from rsu.cli.unit_options import UnitFlags
from rsu.errors import InputError
from rsu.game.rules import Times
from rsu.protocol.times import on_grid
from rsu.settings import Settings
from rsu.studies.audit.explain import Explanation, Play, Seconds, Slotting, explain

_MAX_SECONDS = 10**10
_MAX_CROSSING_TICKS = 10_000
_MAX_LISTED = 24
_DEFAULTS = Settings()


# Unknown options pass, so that a negative time is an argument.
@click.command(context_settings=SHOW_DEFAULTS | {"ignore_unknown_options": True})
@click.argument("times", nargs=-1, metavar="E1 D1 E2 D2")
@click.option("--tick-ms", default=_DEFAULTS.tick_ms, help="The grid of times.")
@click.option(
    "--crossing-ms",
    default=_DEFAULTS.crossing_ms,
    help="How long a crossing takes: an even number of ticks.",
)
@click.option(
    "--policy",
    "references",
    multiple=True,
    metavar="NAME",
    help="Show only this policy, built in or FILE.py:NAME. Repeat for more.  [default: all five]",
)
@click.option(
    "--plot",
    type=FILE,
    help="Draw the slots, honest and under the best lie, as .png, .svg or .pdf.",
)
@lottery_option
@json_option
def command(
    times: tuple[str, ...],
    tick_ms: int,
    crossing_ms: int,
    references: tuple[str, ...],
    plot: Path | None,
    lottery: bool,
    as_json: bool,
) -> None:
    """Explain one pair: its lemma, its equilibria, each policy's slots, and who gains by lying.

    E and D are each vehicle's earliest and desired time in seconds. Vehicle 1 reports first.

    \b
    rsu pair 0.6 1 1.1 1.1 --crossing-ms 800 --plot pair.png
    """
    settings = Settings(tick_ms=tick_ms, crossing_ms=crossing_ms)
    if crossing_ms // tick_ms > _MAX_CROSSING_TICKS:
        raise InputError(f"a crossing can be {_MAX_CROSSING_TICKS:,} ticks at most here")
    a, b = _vehicles(times, tick_ms)
    flags = UnitFlags({"policy": references or "all"})
    policies = [contender.policy for contender in contenders(flags, "all")]
    if plot is not None:
        from rsu.views.plots.files import check_path

        check_path(plot)
    solved = solve_lottery(settings) if lottery else None
    with progress("Policies", len(policies)) as update:
        pair = explain(a, b, settings, policies, update, solved)
    if plot is not None:
        from rsu.views.plots.pair import plot_pair

        plot_pair(pair, plot)
        note(f"Wrote {plot}")
    if as_json:
        print_json(pair)
    else:
        _print(pair, settings)


def _vehicles(texts: tuple[str, ...], tick_ms: int) -> tuple[Times, Times]:
    times_ms = [_milliseconds(text) for text in texts]
    if len(times_ms) != 4:
        raise click.UsageError(f"Give four times in seconds, E1 D1 E2 D2, not {len(times_ms)}.")
    vehicles = []
    for number, (earliest_ms, desired_ms) in enumerate((times_ms[:2], times_ms[2:]), 1):
        if earliest_ms > desired_ms:
            raise InputError(
                f"E{number} ({seconds(earliest_ms / 1000)}) is after D{number} "
                f"({seconds(desired_ms / 1000)}): give each vehicle's earliest time first"
            )
        vehicles.append(on_grid(earliest_ms, desired_ms, tick_ms))
        if earliest_ms % tick_ms or desired_ms % tick_ms:
            grid = span(*(ticks * tick_ms / 1000 for ticks in vehicles[-1]))
            note(f"On the grid of {tick_ms} ms, vehicle {number} is {grid}.")
    return vehicles[0], vehicles[1]


def _milliseconds(text: str) -> float:
    try:
        # A decimal, since 1.1 * 1000 in floats is over 1100 and would round up a tick.
        if abs(value := Decimal(text)) <= _MAX_SECONDS:
            return float(value * 1000)
    except ArithmeticError:
        if text.startswith("--"):
            raise click.NoSuchOption(text) from None
    raise InputError(f"{text[:40]!r} is not a number of seconds within ±{_MAX_SECONDS:,}")


def _print(pair: Explanation, settings: Settings) -> None:
    printed = pair.printed
    say(
        f"Vehicle 1 is {span(*pair.vehicles_s[0])} and vehicle 2 is {span(*pair.vehicles_s[1])}, "
        f"as (earliest, desired). Crossing {seconds(pair.crossing_s)} s, "
        f"tick {seconds(pair.tick_s)} s."
    )
    say(f"Case: {pair.case}")
    _list("Equilibria of FCFS, as reports", pair.equilibria_s)
    _list("Equilibria that the lemma leaves out", printed.equilibria_left_out_s)
    _list("In the lemma, but no equilibrium", printed.not_equilibria_s)
    say()
    rows = [_policy_row(name, verdict) for name, verdict in pair.policies.items()]
    slottings = {
        "best equilibrium": pair.best_equilibrium,
        "optimum": pair.optimum,
        "printed Table I": printed.table,
        "printed Theorem 1": printed.theorem,
        "printed optimum": printed.optimum,
    }
    rows += [_row(name, slotting) for name, slotting in slottings.items() if slotting is not None]
    plays = list(pair.policies.items())
    if pair.lottery is not None:
        plays.append((NAME, pair.lottery))
        rows.append([NAME, "by lot", *_policy_row(NAME, pair.lottery)[2:]])
    print_table(["both honest", "starts, s", "cost, s²", "of 1", "of 2", "payments"], rows)
    say()
    if not printed.table_differs:
        say("The printed Table I gives the best equilibrium.")
    elif printed.table.cost_s2 is None:
        say("The printed Table I differs: it can send a vehicle in before it can arrive.")
    else:
        say("The printed Table I differs from the best equilibrium.")
    if printed.theorem is not None and not printed.theorem_applies:
        say("Theorem 1's formula is shown, but its premise does not hold for this pair.")
    if printed.optimum_too_close:
        say("The printed optimum can put the two slots less than a gap apart.")
    if pair.lottery is None:
        say(lottery_hint(settings))
    else:
        drawn = zip(pair.lottery.slots_s, pair.lottery.chances, strict=True)
        say(f"The lottery draws {', '.join(f'{span(*s)} at {100 * p:.3g}%' for s, p in drawn)}.")
    say()
    sample = f"{pair.lies_searched:,} of " if pair.lies_searched < pair.lies else ""
    say(f"The best lie against an honest rival, of {sample}{pair.lies:,} each, with no bills:")
    for name, verdict in plays:
        for line in [lie_sentence(lie) for lie in verdict.best_lies if lie] or ["no lie pays."]:
            say(f"  {name}: {line}")


def _policy_row(name: str, verdict: Play) -> list[object]:
    one, other = verdict.honest
    paid = f"{one.payment:.2f}, {other.payment:.2f}" if one.payment or other.payment else ""
    return [name, _slots(verdict.slots_s), verdict.cost_s2, one.cost_s2, other.cost_s2, paid]


def _row(name: str, slotting: Slotting) -> list[object]:
    cost = "unreachable" if slotting.cost_s2 is None else slotting.cost_s2
    return [name, _slots(slotting.slots_s), cost, "", "", ""]


def _slots(outcomes: list[Seconds]) -> str:
    return " or ".join(span(*starts) for starts in outcomes)


def _list(title: str, pairs: list[Seconds]) -> None:
    if pairs:
        shown = " ".join(span(*pair).replace(" ", "\0") for pair in pairs[:_MAX_LISTED])
        more = f" and {len(pairs) - _MAX_LISTED} more (see --json)" * (len(pairs) > _MAX_LISTED)
        for line in textwrap.wrap(f"{title}: {shown}{more}", 100, subsequent_indent="  "):
            say(line.replace("\0", " "))
