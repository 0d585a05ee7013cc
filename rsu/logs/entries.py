"""What a log holds, whichever format it is in."""

from typing import NamedTuple

from rsu.protocol import Message
from rsu.trips import Outcome

# Some 35,000 years. Floats hold every time up to here exactly.
MAX_TIME_MS = 2**50


class Step(NamedTuple):
    """From inside a unit: the message that came in, if one did, and all that the unit sent.

    The last step of a log that was cut off is not `whole`: it may lack some answers.
    """

    time_ms: int
    message: Message | None
    answers: list[Message]
    line: int = 0
    whole: bool = True


class Seen(NamedTuple):
    """From outside: one message, at the observer's time."""

    time_ms: int
    message: Message


class Noted(NamedTuple):
    """A vehicle's true times and strategy, and how its trip ended."""

    time_ms: int
    outcome: Outcome


class Gap(NamedTuple):
    """Messages may be missing here."""

    time_ms: int


Entry = Step | Seen | Noted | Gap


def messages_in(entry: Entry) -> list[Message]:
    if isinstance(entry, Step):
        return entry.answers if entry.message is None else [entry.message, *entry.answers]
    return [entry.message] if isinstance(entry, Seen) else []
