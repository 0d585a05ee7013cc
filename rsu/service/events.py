"""The unit's log: each line is a named event with a sentence and fields."""

import logging
from datetime import UTC, datetime

import msgspec

from rsu.text import printable

LOGGER = logging.getLogger("rsu.service")


def log(level: int, event: str, sentence: str, /, **fields: object) -> None:
    LOGGER.log(level, "%s", sentence, extra={"event": event, "fields": fields})


class EventFormatter(logging.Formatter):
    """One line an event: a JSON object, or text with the fields as name=value."""

    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        time = time.replace("+00:00", "Z")
        level, event = record.levelname.lower(), getattr(record, "event", "note")
        sentence, fields = printable(record.getMessage()), getattr(record, "fields", {})
        if self._as_json:
            line = {"time": time, "level": level, "event": event, "message": sentence, **fields}
            return _json(line)
        tail = "".join(f" {name}={_json(value)}" for name, value in fields.items())
        return printable(f"{time} {level} {event}: {sentence}{tail}")


def _json(value: object) -> str:
    return msgspec.json.encode(value, enc_hook=lambda other: printable(str(other))).decode()
