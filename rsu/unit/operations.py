"""What operators command at one intersection: close, open and revoke."""

import itertools

import msgspec
from msgspec.structs import replace

from rsu.errors import InputError
from rsu.protocol import Command, Message, PayloadError, Result, decode_command, encode, encoding_of
from rsu.protocol.messages import VERSION
from rsu.protocol.topics import check_name, result_topic
from rsu.unit.book import Book
from rsu.unit.ground import TRANSITIONS
from rsu.unit.kept import Order
from rsu.unit.openings import tell_of_opening
from rsu.unit.recalls import Recalls, is_to_come

MAX_OPERATORS = 64
# For this long, a late copy of an operator's older command is known for one.
REMEMBERED_MS = 3_600_000
# So that a status stays within the size of a payload.
_MAX_LISTED_BYTES = 1400
_CAUSE = "an operator has revoked this grant"


class Operations:
    """`orders` has each operator's newest command, by key."""

    def __init__(self, book: Book, recalls: Recalls) -> None:
        self.orders: dict[str, Order] = {}
        self._book, self._recalls = book, recalls

    def keep(self, order: Order) -> None:
        self.orders[order.key] = order
        self._book.context.keep(order, order.forget_ms)

    def closed(self) -> tuple[str, ...]:
        """The movements that get no grant now. A last `*` stands for more than fit."""
        lanes, shut = self._book.context.separation.lanes, self._book.occupancy.shut
        names = tuple(name for name in lanes if name in shut)
        return names if len(listed := _fitting(names)) == len(names) else (*listed, "*")

    def blocked(self) -> tuple[str, ...]:
        """The first of the vehicles that may be standing in the junction."""
        return _fitting(tuple(sorted({ground.vehicle for ground in self._book.occupancy.stuck})))

    def receive(self, operator: str, payload: bytes, now_ms: int) -> list[Message]:
        """The result comes last, after what vehicles are told."""
        book, answers = self._book, list[Message]()
        try:
            check_name(operator, "operator's name")
        except InputError:
            return []
        try:
            command = decode_command(payload)
        except PayloadError as error:
            result = Result(VERSION, book.name, "refused", detail=error.detail)
        else:
            old = self.orders.get(Order.key_of(operator))
            if old is not None and command.seq <= old.seq:
                result = old.result
            elif old is None and len(self.orders) >= MAX_OPERATORS:
                detail = f"{MAX_OPERATORS} other operators have given commands in the last hour"
                result = Result(VERSION, book.name, "refused", command, detail)
            else:
                result, answers = self._obey(command, now_ms)
                self.keep(Order(book.name, operator, command.seq, result, now_ms + REMEMBERED_MS))
        payload = encode(result, encoding_of(payload))
        return [*answers, Message(result_topic(book.name, operator), payload, held=True)]

    def _obey(self, command: Command, now_ms: int) -> tuple[Result, list[Message]]:
        book, counts = self._book, self._book.context.counts
        before, answers, refusal = counts["rejected.revoked"], [], None
        try:
            answers = self._carry_out(command, now_ms) + self._recalls.enforce(now_ms)
            counts[f"commands.{command.action}"] += 1
        except InputError as error:
            refusal = str(error)
        return Result(
            VERSION,
            book.name,
            "done" if refusal is None else "refused",
            command,
            refusal,
            counts["rejected.revoked"] - before,
            self.closed(),
            self.blocked(),
        ), answers

    def _carry_out(self, command: Command, now_ms: int) -> list[Message]:
        book, occupancy = self._book, self._book.occupancy
        action, movement, vehicle = command.action, command.movement, command.vehicle
        known = [*book.context.separation.lanes]
        known += [
            c.movement for c in occupancy.closures.values() if c.movement and action == "open"
        ]
        if command.v != VERSION:
            raise InputError(f"`v` must be {VERSION}, the version spoken here")
        if vehicle is not None and (movement is not None or action == "close"):
            raise InputError("a vehicle goes only with open or revoke, and with no movement")
        if movement is not None and movement not in known:
            raise InputError(f"{movement!r} is unknown; the layout has {', '.join(known)[:300]}")
        if action == "revoke":
            grounds = [
                ground
                for _, ground in sorted(occupancy.booked.items())
                if vehicle in (None, ground.vehicle)
                and movement in (None, ground.movement)
                and now_ms < ground.clear_ms
                and (vehicle is not None or is_to_come(ground, now_ms))
            ]
            if vehicle is not None and not grounds:
                raise InputError(f"{vehicle!r} holds no grant; `open` frees ground that it is on")
            return [self._recalls.revoke(ground, _CAUSE, now_ms) for ground in grounds]
        if vehicle is not None:
            return self._free(vehicle, now_ms)
        (occupancy.close if action == "close" else occupancy.open)(movement)
        return []

    def _free(self, vehicle: str, now_ms: int) -> list[Message]:
        """Take the operator's word that a vehicle, or every user of a head, is out of the way."""
        book = self._book
        grounds = [
            g for g in book.occupancy.grounds_of(vehicle) if "opened" in TRANSITIONS[g.status]
        ]
        if (lights := book.occupancy.holds.lights) is not None and vehicle in lights.occupied:
            rest = tuple(head for head in lights.occupied if head != vehicle)
            book.occupancy.holds.keep(
                replace(lights, occupied=rest, forget_ms=now_ms + REMEMBERED_MS)
            )
        elif not grounds:
            raise InputError(
                f"{vehicle!r} is not blocked, revoked or crossing; a grant must be revoked first"
            )
        freed = [g for g in grounds if book.occupancy.apply(g, "opened", now_ms) is None]
        if (record := book.records.get(vehicle)) is not None and record.place_ms:
            book.keep(replace(record, place_ms=0))
        return [told for ground in freed for told in tell_of_opening(book, ground, now_ms)]


def _fitting(names: tuple[str, ...]) -> tuple[str, ...]:
    sizes = itertools.accumulate(len(msgspec.json.encode(name)) + 1 for name in names)
    return tuple(name for name, size in zip(names, sizes, strict=True) if size <= _MAX_LISTED_BYTES)
