"""Reports that wait for the unit, within limits, in an order that lets nobody starve the rest.

While few wait, they are served as they came. Once that line is long, or one vehicle is busy, turns
are taken instead: among intersections, within each between known vehicles, names that ask again
and new names, and within those among vehicles. A vehicle's own messages always keep their order.
"""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from typing import Literal

from rsu.protocol import MAX_PAYLOAD_BYTES, Message

MAX_RATE = 100
MAX_QUEUED = 100_000
MAX_QUEUED_BYTES = 32 * 2**20
MAX_QUEUED_A_VEHICLE = 32

_MAX_IN_ORDER = 512
_MAX_FIRST = 2000
_BUSY_RATE = 10
_MAX_TOPIC = 512

# A vehicle resends; a flood under made-up names seldom does.
_KNOWN, _AGAIN, _NEW = range(3)

_Group = tuple[str, int]


class Inbox:
    """Call `new_second` every second. `dropped` counts by cause what will never be answered.

    `knows(intersection, vehicle)` says whether the unit has accepted a report of a vehicle.
    """

    def __init__(self, knows: Callable[[str, str], bool], max_rate: int = MAX_RATE) -> None:
        self.dropped = Counter(rate=0, vehicle_queue=0, queue=0, oversized=0, command=0, lights=0)
        self._knows = knows
        self._max_rate = max_rate
        self._sent: dict[str, int] = {}
        self._sent_before: dict[str, int] = {}
        self._over_rate: dict[str, Message] = {}
        self._first: deque[Message] = deque()
        self._in_order: deque[Message] = deque()
        self._groups: OrderedDict[_Group, OrderedDict[str, list[Message]]] = OrderedDict()
        self._by_topic: dict[str, tuple[_Group, list[Message]]] = {}
        self._sizes: dict[_Group, int] = {}
        self._in_turn = self._in_turn_bytes = 0
        self._oversized: deque[Message] = deque()
        self._victim: _Group = ("", _NEW)

    def __len__(self) -> int:
        return len(self._first) + len(self._in_order) + self._in_turn + len(self._oversized)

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
            self._put_in_turn(message, again=sent > 1 or topic in self._sent_before)
        else:
            self._in_order.append(message)

    def put_first(self, message: Message, kind: Literal["command", "lights"] = "command") -> None:
        """No flood of reports may hold these up, nor one kind of them the other."""
        if len(self._first) < 2 * _MAX_FIRST and len(message.payload) <= MAX_PAYLOAD_BYTES:
            sent = self._sent[kind] = self._sent.get(kind, 0) + 1
            if sent <= _MAX_FIRST and (kind == "command" or len(self._first) < _MAX_FIRST):
                self._first.append(message)
                return
        self.dropped[kind] += 1

    def take(self) -> Message | None:
        if self._first:
            return self._first.popleft()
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
        waiting, self._over_rate = self._over_rate, {}
        self._sent_before, self._sent = self._sent, {}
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

    def _put_in_turn(self, message: Message, *, again: bool) -> None:
        topic = message.topic
        group, queue = self._by_topic.get(topic) or (None, [])
        if group is None or group[1] == _NEW:
            _, intersection, _, vehicle = topic.split("/")
            if group is not None:
                self._leave(group, topic)
                again = True
            standing = _KNOWN if self._knows(intersection, vehicle) else _AGAIN if again else _NEW
            group = (intersection, standing)
            if standing == _NEW and len(self) >= MAX_QUEUED and self._has_its_share(group):
                # The cheapest way out, which a flood needs: the unit must keep up with reading.
                self.dropped["queue"] += 1
                return
            self._by_topic[topic] = (group, queue)
            if group not in self._groups:
                self._groups[group], self._sizes[group] = OrderedDict(), 0
            self._groups[group][topic] = queue
            self._sizes[group] += len(queue)
        queue.append(message)
        self._sizes[group] += 1
        self._in_turn += 1
        self._in_turn_bytes += len(topic) + len(message.payload)
        if len(queue) > MAX_QUEUED_A_VEHICLE:
            self._remove_oldest(group, topic)
            self.dropped["vehicle_queue"] += 1
        while len(self) > MAX_QUEUED or self._in_turn_bytes > MAX_QUEUED_BYTES:
            self._shed()

    def _has_its_share(self, group: _Group) -> bool:
        return self._sizes.get(group, 0) * len(self._sizes) >= self._in_turn

    def _shed(self) -> None:
        """Drop the oldest message of a group that holds at least an even share."""
        if not self._has_its_share(self._victim):
            self._victim = max(self._sizes, key=self._sizes.__getitem__)
        self._remove_oldest(self._victim, next(iter(self._groups[self._victim])))
        self.dropped["queue"] += 1

    def _remove_oldest(self, group: _Group, topic: str) -> Message:
        queue = self._groups[group][topic]
        self._in_turn -= 1
        self._sizes[group] -= 1
        message = queue.pop(0)
        self._in_turn_bytes -= len(topic) + len(message.payload)
        if not queue:
            self._leave(group, topic)
        return message

    def _leave(self, group: _Group, topic: str) -> None:
        vehicles = self._groups[group]
        self._sizes[group] -= len(vehicles.pop(topic))
        del self._by_topic[topic]
        if not vehicles:
            del self._groups[group], self._sizes[group]
