"""What became of everything that the gateway heard, and the sentences for its operator."""

from collections import Counter, deque

from msgspec import Struct, field

_QUIET_MS = 10_000
# The unit's reasons are its own words, so their number is bounded here.
_MAX_REASONS = 64


class Counts(Struct):
    """Each of the `requests` is in just one of the five counts that follow it, by its first answer.

    `slots` and `unit_rejections` are what the unit made of them. `matched` are the CAMs and BSMs
    from an inbound lane, and `corrected` the requests that named another lane than their own.
    """

    messages: int = 0
    undecodable: int = 0
    cams: int = 0
    bsms: int = 0
    matched: int = 0
    pseudonym_changes: int = 0
    other_messages: int = 0
    requests: int = 0
    processing: int = 0
    granted: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    cancelled: int = 0
    ignored: Counter[str] = field(default_factory=Counter)
    corrected: int = 0
    slots: int = 0
    unit_rejections: Counter[str] = field(default_factory=Counter)
    blocked: int = 0
    spats: int = 0


def count(reasons: Counter[str], reason: str | None) -> str:
    """Add one under `reason`, and return the name that it was counted under."""
    name = (reason or "other")[:32]
    name = name if name in reasons or len(reasons) < _MAX_REASONS else "other"
    reasons[name] += 1
    return name


class Notes:
    """At most one sentence of a kind in ten seconds, so that a flood stays readable."""

    def __init__(self) -> None:
        self._lines: deque[str] = deque(maxlen=256)
        self._last: dict[str, tuple[int, int]] = {}

    def add(self, kind: str, sentence: str, now_ms: int, *, counted: bool = True) -> None:
        """With `counted`, the next sentence of this kind says how many were left out."""
        quiet_until_ms, skipped = self._last.get(kind, (now_ms, 0))
        if now_ms < quiet_until_ms:
            self._last[kind] = (quiet_until_ms, skipped + counted)
            return
        self._last[kind] = (now_ms + _QUIET_MS, 0)
        self._lines.append(f"{sentence} (and {skipped:,} like it)" if skipped else sentence)

    def take(self) -> list[str]:
        lines = list(self._lines)
        self._lines.clear()
        return lines
