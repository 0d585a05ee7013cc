"""Logs what the unit has decided: answers, operators' commands, closures and blocks."""

import logging
from collections.abc import Sequence

import msgspec

from rsu.protocol import Message, Result, decode_allocation, parse_topic
from rsu.protocol.codec import encoding_of
from rsu.service.events import LOGGER, log

_MAX_REMEMBERED = 10_000


class Chronicle:
    """`shut` has the closed movements and the blocking vehicles, wherever there are any."""

    def __init__(self) -> None:
        self.shut: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {}
        self.refused = 0
        self._results: dict[str, bytes] = {}

    def note_answers(self, answers: Sequence[Message]) -> None:
        debugging = LOGGER.isEnabledFor(logging.DEBUG)
        for message in answers:
            if (debugging or "/result/" in message.topic) and (topic := parse_topic(message.topic)):
                if topic.kind == "result":
                    self._note_result(topic.vehicle, message)
                elif topic.kind == "allocation":
                    answer = decode_allocation(message.payload)
                    log(logging.DEBUG, "answer", answer.status, **msgspec.to_builtins(answer))

    def note_shut(
        self, intersection: str, closed: tuple[str, ...], blocked: tuple[str, ...]
    ) -> None:
        was_closed, was_blocked = self.shut.get(intersection, ((), ()))
        if closed or blocked:
            self.shut[intersection] = closed, blocked
        else:
            self.shut.pop(intersection, None)
        for level, event, sentence, field, names, known in (
            (
                logging.WARNING,
                "blocked",
                "may stand in the junction",
                "vehicles",
                blocked,
                was_blocked,
            ),
            (logging.INFO, "cleared", "out of the junction", "vehicles", was_blocked, blocked),
            (logging.WARNING, "closed", "no slots are granted", "movements", closed, was_closed),
            (logging.INFO, "opened", "slots are granted again", "movements", was_closed, closed),
        ):
            if changed := [name for name in names if name not in known]:
                log(level, event, sentence, intersection=intersection, **{field: changed})

    def _note_result(self, operator: str, message: Message) -> None:
        """A command that is resent gets the same result, and is logged once."""
        if self._results.get(message.topic) == message.payload:
            return
        if len(self._results) >= _MAX_REMEMBERED:
            self._results.clear()
        self._results[message.topic] = message.payload
        # Our own, so the limit on a payload's size must not make it unreadable.
        codec = msgspec.json if encoding_of(message.payload) == "json" else msgspec.msgpack
        result = codec.decode(message.payload, type=Result)
        self.refused += (refused := result.status == "refused")
        log(
            logging.WARNING if refused else logging.INFO,
            "command",
            result.detail or result.status,
            intersection=result.intersection,
            operator=operator,
            **msgspec.to_builtins(result.command or {}),
            status=result.status,
            revoked=result.revoked,
        )
