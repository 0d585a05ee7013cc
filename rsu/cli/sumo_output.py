"""How `rsu sumo` shows a run."""

from collections.abc import Sequence

from rsu.cli.output import print_table, say
from rsu.sumo.comparison import Comparison
from rsu.sumo.summary import Journeys, Summary

_HEADER = (
    "control",
    "vehicles",
    "arrived",
    "mean delay s",
    "95th pct. s",
    "collisions",
    "teleports",
)


def print_outcome(
    title: str,
    control: str,
    junctions: int,
    seeds: Sequence[int],
    ours: Summary,
    comparison: Comparison | None,
) -> None:
    which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
    say(f"{title}: {junctions} junction{'s' * (junctions > 1)} controlled, {which}")
    rows: dict[str, Journeys] = {control: ours, **(comparison.rivals if comparison else {})}
    print_table(
        _HEADER,
        (
            (name, r.vehicles, r.arrived, r.mean_delay_s, r.p95_delay_s, r.collisions, r.teleports)
            for name, r in rows.items()
        ),
    )
    say()
    if comparison is not None and (saved := comparison.delay_saved) is not None:
        side = "below" if saved >= 0 else "above"
        say(f"Mean delay is {abs(saved):.0%} {side} the best signal ({comparison.best_signal}).")
    say(f"Colliding pairs: {ours.collisions:,} by SUMO's check, {ours.overlaps:,} by rectangles")
    if ours.collisions_elsewhere:
        say(f"Colliding pairs away from the controlled junctions: {ours.collisions_elsewhere:,}")
    say(f"Entries without a grant: {ours.entries_without_grant:,} of {ours.entries:,}")
    say(f"Violations of the safety rules: {ours.violations:,}")
    if ours.mean_slot_error_s is not None:
        say(f"Slot error: mean {ours.mean_slot_error_s:.2f} s, most {ours.max_slot_error_s:.2f} s")
        causes = ", ".join(
            f"{n:,} {cause.replace('_', ' ')}" for cause, n in ours.asked_again.items()
        )
        say(f"Asked again: {causes or 'never'}")
        say(f"Braked for a vehicle that was overdue: {ours.guarded:,}")
    for fault in ours.faults:
        say(f"FAILED: {fault}")
