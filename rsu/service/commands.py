"""An operator's side: send one command to a unit, until its result comes."""

import asyncio
import contextlib
import math

from msgspec.structs import replace

from rsu.errors import InputError, RunError
from rsu.machine import system_now_ms
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from rsu.protocol import (
    Command,
    Message,
    PayloadError,
    Result,
    check_name,
    command_topic,
    decode_command,
    decode_result,
    encode,
    result_topic,
)
from rsu.protocol.messages import MAX_SEQ, Action

__all__ = ["operate"]

TIMEOUT_S = 10.0
UNSURE = "the command may or may not have taken effect, and it is safe to give it again"

_DEFAULT_OPERATOR = "operator"
_RESEND_S = 0.5


async def operate(
    endpoint: Endpoint,
    intersection: str,
    action: Action,
    *,
    movement: str | None = None,
    vehicle: str | None = None,
    timeout_s: float = TIMEOUT_S,
) -> Result:
    """The unit's result, which may be a refusal. Raises RunError if none comes in time.

    The operator's name is the account's, so that a broker's ACL can enforce it.
    """
    check_name(intersection, "intersection")
    operator = check_name(endpoint.username or _DEFAULT_OPERATOR, "operator's name")
    if not 0 < timeout_s < math.inf:
        raise InputError(f"the timeout must be a number of seconds above 0, not {timeout_s}")
    command = _checked(Command(system_now_ms(), action, movement, vehicle))
    topic = command_topic(intersection, operator)
    async with Link(endpoint, [result_topic(intersection, operator)]) as link:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                return await _insist(link, topic, command)
    raise RunError(
        f"no result came from {intersection!r} in {timeout_s:g} s: {UNSURE}. Does a unit serve "
        "it, and on a secured broker, has this account the role `operator`?"
    )


def _checked(command: Command) -> Command:
    if command.vehicle is not None:
        check_name(command.vehicle, "vehicle's name")
        if command.action == "close":
            raise InputError("a vehicle cannot be closed: revoke its grant, or close its movement")
        if command.movement is not None:
            raise InputError("give a vehicle or a movement, not both")
    try:
        return decode_command(encode(command, "json"))
    except (PayloadError, UnicodeError) as error:
        raise InputError(f"the command cannot be sent: {error}") from None


async def _insist(link: Link, topic: str, command: Command) -> Result:
    while True:
        link.send(Message(topic, encode(command, "json")))
        try:
            async with asyncio.timeout(_RESEND_S):
                result, answered = await _next_result(link, command.seq)
        except TimeoutError:
            continue
        if answered == command:
            return result
        if answered.seq == MAX_SEQ:
            raise RunError("this operator has used the highest `seq`: use another account")
        # An earlier command under this name came from a clock that was ahead of ours.
        command = replace(command, seq=answered.seq + 1)


async def _next_result(link: Link, least_seq: int) -> tuple[Result, Command]:
    while True:
        message = await link.receive()
        with contextlib.suppress(PayloadError):
            result = decode_result(message.payload)
            if not message.retain and result.command and result.command.seq >= least_seq:
                return result, result.command
