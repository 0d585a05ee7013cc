"""Reports that wait for the unit, within limits, in an order that lets nobody starve the rest.

While few wait, they are served as they came. Once that line is long, or one vehicle is busy, turns
are taken instead: among intersections, within each between the vehicles that the unit knows and
new names, and within those among vehicles. A vehicle's own messages always keep their order.
"""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable

from rsu.protocol import MAX_PAYLOAD_BYTES, Message

MAX_RATE = 100
MAX_QUEUED = 10_000
MAX_QUEUED_A_VEHICLE = 32

_MAX_IN_ORDER = 512
_BUSY_RATE = 10
_MAX_TOPIC = 512

_Group = tuple[str, bool]


class Inbox:
    """Call `new_second` every second. `dropped` counts by cause what will never be answered.

    `knows(intersection, vehicle)` says whether the unit has a record of a vehicle.
    """

    def __init__(self, knows: Callable[[str, str], bool], max_rate: int = MAX_RATE) -> None:
        self.dropped: Counter[str] = Counter()
        self._knows = knows
        self._max_rate = max_rate
        self._sent: dict[str, int] = {}
        self._over_rate: dict[str, Message] = {}
        self._in_order: deque[Message] = deque()
        self._groups: OrderedDict[_Group, OrderedDict[str, deque[Message]]] = OrderedDict()
        self._by_topic: dict[str, deque[Message]] = {}
        self._sizes: dict[_Group, int] = {}
        self._in_turn = 0
        self._oversized: deque[Message] = deque()
        self._victim: _Group = ("", False)

    def __len__(self) -> int:
        return len(self._in_order) + self._in_turn + len(self._oversized)

    def put(self, message: Message) -> None:
        topic = message.topic
        if len(message.payload) > MAX_PAYLOAD_BYTES or len(topic) > _MAX_TOPIC:
            self._put_oversized(message)
            return
        sent = self._sent[topic] = self._sent.get(topic, 0) + 1
        if sent > self._max_rate:
            # The newest is kept for the next second, as it says what the vehicle now wants.
            self.dropped["rate"] += topic in self._over_rate
            self._over_rate[topic] = message
        elif self._in_turn or sent > _BUSY_RATE or len(self._in_order) >= _MAX_IN_ORDER:
            self._put_in_turn(message)
        else:
            self._in_order.append(message)

    def take(self) -> Message | None:
        if self._in_order:
            return self._in_order.popleft()
        if not self._groups:
            return self._oversized.popleft() if self._oversized else None
        group, vehicles = next(iter(self._groups.items()))
        topic = next(iter(vehicles))
        self._groups.move_to_end(group)
        vehicles.move_to_end(topic)
        return self._remove_oldest(group, topic)

    def new_second(self) -> list[str]:
        """Returns the topics that went over the rate in the last one."""
        waiting, self._over_rate, self._sent = self._over_rate, {}, {}
        for message in waiting.values():
            self.put(message)
        return list(waiting)

    def _put_oversized(self, message: Message) -> None:
        # These change nothing and are only told so. They wait apart, so as to bound the bytes.
        key = message.topic[:_MAX_TOPIC]
        sent = self._sent[key] = self._sent.get(key, 0) + 1
        held = sum(len(other.topic) + len(other.payload) for other in self._oversized)
        if sent > self._max_rate or held > 2**22 or len(self._oversized) >= 64:
            self.dropped["oversized"] += 1
        else:
            self._oversized.append(message)

    def _put_in_turn(self, message: Message) -> None:
        queue = self._by_topic.get(message.topic)
        if queue is not None and len(queue) >= MAX_QUEUED_A_VEHICLE:
            self.dropped["vehicle_queue"] += 1
            queue.popleft()
            queue.append(message)
            return
        if queue is None:
            _, intersection, _, vehicle = message.topic.split("/")
            group = (intersection, self._knows(intersection, vehicle))
            queue = self._by_topic[message.topic] = deque()
            self._groups.setdefault(group, OrderedDict())[message.topic] = queue
        else:
            group = self._group_of(message.topic)
        queue.append(message)
        self._sizes[group] = self._sizes.get(group, 0) + 1
        self._in_turn += 1
        if len(self._in_order) + self._in_turn > MAX_QUEUED:
            self._shed()

    def _group_of(self, topic: str) -> _Group:
        intersection = topic.split("/")[1]
        return intersection, topic in self._groups.get((intersection, True), ())

    def _shed(self) -> None:
        """Drop the oldest message of a group that holds at least an even share."""
        if self._sizes.get(self._victim, 0) * len(self._sizes) < self._in_turn:
            self._victim = max(self._sizes, key=self._sizes.__getitem__)
        self._remove_oldest(self._victim, next(iter(self._groups[self._victim])))
        self.dropped["queue"] += 1

    def _remove_oldest(self, group: _Group, topic: str) -> Message:
        vehicles = self._groups[group]
        message = vehicles[topic].popleft()
        self._in_turn -= 1
        self._sizes[group] -= 1
        if not vehicles[topic]:
            del vehicles[topic], self._by_topic[topic]
        if not vehicles:
            del self._groups[group], self._sizes[group]
        return message
