"""Which part of a log to show."""

import math
from dataclasses import dataclass

from rsu.protocol import Message, parse_topic


@dataclass(frozen=True)
class Selection:
    """Empty sets select everything. Times are on the log's own clock, and both ends count."""

    intersections: frozenset[str] = frozenset()
    vehicles: frozenset[str] = frozenset()
    from_ms: float = -math.inf
    to_ms: float = math.inf

    def holds(self, time_ms: float, intersection: str, vehicle: str | None) -> bool:
        return (
            self.from_ms <= time_ms <= self.to_ms
            and (not self.intersections or intersection in self.intersections)
            and (not self.vehicles or vehicle in self.vehicles)
        )

    def holds_message(self, time_ms: int, message: Message) -> bool:
        topic = parse_topic(message.topic)
        return topic is not None and self.holds(time_ms, topic.intersection, topic.vehicle or None)


EVERYTHING = Selection()
