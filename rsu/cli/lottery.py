"""`--lottery`, for `pair` and `audit`."""

import click

from rsu.cli.output import progress
from rsu.game.lottery import MAX_LOTTERY_CROSSING, Lottery, best_lottery
from rsu.settings import Settings

NAME = "best truthful lottery"

lottery_option = click.option(
    "--lottery",
    is_flag=True,
    help=f"Add the {NAME} for a pair without money. For a crossing of up to "
    f"{MAX_LOTTERY_CROSSING} ticks, where it takes some seconds.",
)


def solve_lottery(settings: Settings) -> Lottery:
    with progress("Solving the lottery, pass", None) as update:
        return best_lottery(settings.crossing_ms // settings.tick_ms, update)


def lottery_hint(settings: Settings) -> str:
    """Why a table has no row for the lottery."""
    if settings.crossing_ms // settings.tick_ms <= MAX_LOTTERY_CROSSING:
        return f"--lottery adds the {NAME}."
    return f"The {NAME} (--lottery) needs a crossing of {MAX_LOTTERY_CROSSING} ticks at most."
