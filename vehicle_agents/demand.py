"""Demand files: a table with a row for each trip."""

import csv
from pathlib import Path

from rsu.files import read_text
from rsu.layout import Layout
from rsu.trips import Trip


def read_demand(path: Path, *, layout: Layout | None = None) -> list[Trip]:
    """The file's trips, in the order of their desired times."""
    trips = [
        Trip(
            row.get("vehicle") or f"v{index}",
            round(1000 * float(row.get("earliest") or row["desired"])),
            round(1000 * float(row["desired"])),
            row.get("movement") or None,
            row.get("strategy") or None,
        )
        for index, row in enumerate(csv.DictReader(read_text(path, 1 << 27).splitlines()))
    ]
    return sorted(trips, key=lambda trip: trip.desired_ms)
