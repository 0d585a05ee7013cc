"""How the times of a report land on the grid, and which times are refused."""

import math

from rsu.protocol.codec import PayloadError
from rsu.protocol.messages import Report

# A report that is later than this is refused; one less late is served as soon as possible.
STALE_MS = 60_000

_YEAR_MS = 365 * 86_400_000


def on_grid(earliest_ms: float | None, desired_ms: float, tick_ms: int) -> tuple[int, int]:
    """(earliest, desired) in ticks: the first rounded up, the second nearest but not before it."""
    earliest = -(-math.ceil(desired_ms if earliest_ms is None else earliest_ms) // tick_ms)
    return earliest, max(earliest, (math.floor(2 * desired_ms) + tick_ms) // (2 * tick_ms))


def checked_times(report: Report, now_ms: int, tick_ms: int, horizon_ms: int) -> tuple[int, int]:
    """A report's (earliest, desired) in ticks. Raises PayloadError if they cannot be served."""
    assert report.desired is not None
    name, latest = "desired", report.desired
    if report.earliest is not None and report.earliest > latest:
        name, latest = "earliest", report.earliest
    if latest > now_ms + horizon_ms:
        raise PayloadError(
            "beyond_horizon",
            f"`{name}` is {(latest - now_ms) / 1000:.1f} s ahead, past the horizon of "
            f"{horizon_ms / 1000:g} s; times are milliseconds since the Unix epoch",
        )
    for field, value in (("desired", report.desired), ("earliest", report.earliest)):
        if value is not None and now_ms > 10 * _YEAR_MS and abs(value * 1000 - now_ms) < _YEAR_MS:
            raise PayloadError(
                "stale", f"`{field}` looks like seconds since the Unix epoch; send milliseconds"
            )
    if latest < now_ms - STALE_MS:
        raise PayloadError(
            "stale",
            f"`{name}` is {(now_ms - latest) / 1000:.1f} s in the past; the unit's clock reads "
            f"{now_ms} ms since the Unix epoch",
        )
    earliest_ms = None if report.earliest is None else max(report.earliest, now_ms - STALE_MS)
    return on_grid(earliest_ms, report.desired, tick_ms)
