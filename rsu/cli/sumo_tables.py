"""What `rsu sumo` prints."""

from collections.abc import Mapping

from msgspec.structs import replace

from rsu.cli.output import print_table, say
from rsu.sumo.comparison import Comparison
from rsu.sumo.rivals import OWN_LIGHTS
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
_MEASURES = ("control", "stops each", "CO₂ g each", "hard brakings", "least PET s", "PET under 1 s")
_OTHERS = ("unconnected: mean delay s", "on foot", "mean wait s", "longest wait s")


def print_run(
    control: str, ours: Summary, comparison: Comparison | None, shares: Mapping[float, Summary]
) -> None:
    rows: dict[str, Journeys] = {control: ours, **(comparison.rivals if comparison else {})}
    for name, row in rows.items():
        if isinstance(row, Summary):  # As for SUMO's signals, whoever drove.
            rows[name] = replace(row, collisions=row.collisions + row.collisions_by_lamp)
    print_table(
        _HEADER,
        (
            (name, r.vehicles, r.arrived, r.mean_delay_s, r.p95_delay_s, r.collisions, r.teleports)
            for name, r in rows.items()
        ),
    )
    say()
    print_table(
        _MEASURES,
        (
            (
                name,
                r.mean_stops,
                r.mean_co2_g,
                r.hard_brakings,
                r.min_encroachment_s,
                r.close_encroachments,
            )
            for name, r in rows.items()
        ),
    )
    say()
    if ours.mean_unconnected_delay_s is not None or ours.pedestrians:
        _print_others(rows)
    if len(shares) > 1:
        print_table(
            ("connected", "mean delay s", _OTHERS[0]),
            ((f"{s:.0%}", r.mean_delay_s, r.mean_unconnected_delay_s) for s, r in shares.items()),
        )
        say()
    if comparison is not None:
        _say_saved(comparison.delay_saved, f"the best signal ({comparison.best_signal})")
        if ours.entries:
            _say_saved(comparison.delay_saved_by_slots, "our own lights with nobody connected")
        for fault in getattr(comparison.rivals[OWN_LIGHTS], "faults", ()):
            say(f"Under our own lights: {fault}")
    _print_judges(ours)


def _print_others(rows: Mapping[str, Journeys]) -> None:
    columns = [
        [name, r.mean_unconnected_delay_s, r.pedestrians, r.mean_wait_s, r.max_wait_s]
        for name, r in rows.items()
    ]
    shown = [0, *[1] * (columns[0][1] is not None), *[2, 3, 4] * bool(columns[0][2])]
    header = ("control", *_OTHERS)
    print_table([header[i] for i in shown], ([row[i] for i in shown] for row in columns))
    say()


def _say_saved(saved: float | None, rival: str) -> None:
    if saved is not None:
        say(f"Mean delay is {abs(saved):.0%} {'below' if saved >= 0 else 'above'} {rival}.")


def _print_judges(ours: Summary) -> None:
    say(f"Colliding pairs: {ours.collisions:,} by SUMO's check, {ours.overlaps:,} by rectangles")
    if ours.entries_by_lamp:
        say(
            f"Counted apart, as SUMO drove both by the lights: {ours.collisions_by_lamp:,} by its "
            f"check, {ours.overlaps_by_lamp:,} by rectangles"
        )
    if ours.collisions_elsewhere:
        say(f"Colliding pairs away from the controlled junctions: {ours.collisions_elsewhere:,}")
    say(f"Entries without a grant: {ours.entries_without_grant:,} of {ours.entries:,}")
    if ours.entries_by_lamp or ours.pedestrians:
        say(f"Entries on a slot against a green or walk: {ours.entries_against_lamps:,}")
    if ours.entries_by_lamp:
        say(f"Entries by the lights: {ours.entries_by_lamp:,}, and {ours.entries_on_red:,} on red")
    say(f"Violations of the safety rules: {ours.violations:,}")
    if ours.mean_slot_error_s is not None:
        say(f"Slot error: mean {ours.mean_slot_error_s:.2f} s, most {ours.max_slot_error_s:.2f} s")
        causes = ", ".join(
            f"{n:,} {cause.replace('_', ' ')}" for cause, n in ours.asked_again.items()
        )
        say(f"Asked again: {causes or 'never'}")
        say(f"Braked for a vehicle that was overdue: {ours.guarded:,}")
        say(f"Said `blocked`: {ours.blocked:,}")
        say(f"Verdict on the messages: {ours.verdict}")
    for fault in ours.faults:
        say(f"FAILED: {fault}")
