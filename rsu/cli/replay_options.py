"""The filters of `rsu replay`, and the guards on the files that it writes."""

import math
from pathlib import Path

from rsu.errors import InputError
from rsu.files.timestamps import parse_timestamp
from rsu.logs.log import Log, open_log
from rsu.logs.selection import Selection

# No run counts its own seconds this far, and no date in milliseconds is this early.
_EPOCH_FROM_S = 10**9
_EPOCH_FROM_MS = 10**11


def select(
    log: Log,
    intersections: tuple[str, ...],
    vehicles: tuple[str, ...],
    since: str | None,
    until: str | None,
) -> Selection:
    for name in intersections if log.exact else ():
        if name not in log.intersections:
            known = ", ".join(log.intersections[:20])
            raise InputError(f"the log has no intersection {name!r}; it has {known}")
    from_ms = -math.inf if since is None else _moment_ms(since, "--from", log)
    to_ms = math.inf if until is None else _moment_ms(until, "--to", log)
    if from_ms > to_ms:
        raise InputError(f"--from {since} is later than --to {until}")
    return Selection(frozenset(intersections), frozenset(vehicles), from_ms, to_ms)


def _moment_ms(text: str, flag: str, log: Log) -> float:
    try:
        number = float(text)
    except ValueError:
        try:
            return parse_timestamp(text)
        except InputError as error:
            raise InputError(f"{flag} takes seconds or a timestamp: {error}") from None
    if not math.isfinite(number):
        raise InputError(f"{flag} takes seconds or a timestamp, not {text}")
    if number >= _EPOCH_FROM_MS:
        return number
    if number >= _EPOCH_FROM_S or not is_dated(log.start_ms):
        return 1000 * number
    return (log.start_ms or 0) + 1000 * number


def is_dated(time_ms: int | None) -> bool:
    """Whether a time is a date, and not on a simulation's own axis."""
    return time_ms is not None and _EPOCH_FROM_MS <= time_ms < 1000 * _EPOCH_FROM_MS


def refuse_a_log(path: Path, flag: str) -> None:
    """Raise InputError if writing to `path` would destroy a log."""
    if path.is_file():
        try:
            open_log(path)
        except InputError:
            return
        raise InputError(f"{flag} {path} would overwrite a log: choose another name")
