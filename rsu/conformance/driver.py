"""Runs a Judge on a broker, and starts the client for it or asks the user to."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence

from rsu.conformance.judge import Judge
from rsu.errors import InputError, RunError
from rsu.machine import steady_clock
from rsu.mqtt.endpoint import PASSWORD_VARIABLE, Endpoint
from rsu.mqtt.link import Link
from rsu.protocol import report_topic, status_topic
from rsu.protocol.codec import online_status

_POLL_S = 0.05
_PARTING_S = 2.0
_LAST_MESSAGES_S = 0.2
_STATUS_WAIT_S = 3.0


class Program:
    """The user's client. `{name}` in its command, and RSU_NAME in its environment, are `values`."""

    def __init__(
        self, command: Sequence[str], values: Mapping[str, str], *, withheld: str | None = None
    ) -> None:
        self._command = list(command)
        self._environment = dict(os.environ)
        for name, value in values.items():
            self._command = [word.replace(f"{{{name}}}", value) for word in self._command]
            self._environment[f"RSU_{name.upper()}"] = value
        if self._environment.get(PASSWORD_VARIABLE) == withheld:
            self._environment.pop(PASSWORD_VARIABLE, None)
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        try:
            # A group of its own, so that its children can be ended with it.
            self._process = subprocess.Popen(
                self._command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=sys.__stderr__,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(
                f"cannot start {self._command[0]!r}: {error.strerror}; give the program and each "
                "argument as separate words, after --"
            ) from None

    def take_exit(self) -> int | None:
        """Its exit status, once, when it has ended. Whatever it left running is ended too."""
        if self._process is None or (status := self._process.poll()) is None:
            return None
        self.stop()
        return status

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        if hasattr(os, "killpg"):
            for number in (signal.SIGTERM, signal.SIGKILL):
                with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, number)
                    process.wait(_PARTING_S)
        elif process.poll() is None:
            # Windows has no such groups, but can end the tree of a process that still runs.
            with contextlib.suppress(OSError):
                tree = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
                subprocess.run(tree, capture_output=True, check=False)
            process.kill()
            process.wait()


async def refuse_if_served(endpoint: Endpoint, intersection: str) -> None:
    """The judge's grants are made up, and must never reach a vehicle of a real unit."""
    async with Link(endpoint, [status_topic(intersection)]) as link:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_STATUS_WAIT_S / 2) as limit:
                async for message in link:
                    if not online_status(message):
                        continue
                    if not message.retain:
                        raise InputError(
                            f"a unit is serving {intersection!r} at {endpoint}, and the check "
                            "gives made-up slots; choose another --intersection"
                        )
                    limit.reschedule(asyncio.get_running_loop().time() + _STATUS_WAIT_S)


async def run_check(
    judge: Judge,
    endpoint: Endpoint,
    intersection: str,
    program: Program | None,
    tell: Callable[[str], object],
) -> None:
    """Returns when the judge has finished. `tell` is given each step, for the user."""
    now_ms = steady_clock()

    async def step(link: Link) -> None:
        if not link.connected or link.connections > 1:
            raise RunError(f"lost the connection to {endpoint}, so the client cannot be judged")
        message = None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(_POLL_S, (judge.wake_at_ms - now_ms()) / 1000)):
                message = await link.receive()
        sent = judge.advance(now_ms()) if message is None else judge.receive(message, now_ms())
        for answer in sent:
            link.send(answer)

    reports, trips, doing = [report_topic("+", "+")], 0, ""
    try:
        async with Link(endpoint, reports, will=judge.offline(now_ms())) as link:
            try:
                while not judge.finished:
                    await step(link)
                    if judge.wants_trip:
                        trips += 1
                        if program is None:
                            tell(_invitation(trips, endpoint, intersection))
                        else:
                            program.stop()
                            quiet_s = time.monotonic() + _LAST_MESSAGES_S
                            while time.monotonic() < quiet_s:
                                await step(link)
                            tell(f"Trip {trips}: starting the client")
                            program.start()
                        judge.client_started(now_ms())
                    if program is not None and (status := program.take_exit()) is not None:
                        judge.client_exited(status, now_ms())
                    if doing != judge.doing and (doing := judge.doing):
                        tell(f"  {doing}")
            finally:
                link.send(judge.offline(now_ms()))
    finally:
        if program is not None:
            program.stop()
    # The retain flag shows only to a new subscriber.
    async with Link(endpoint, reports) as link:
        link.send(judge.offline(now_ms()))
        await link.flush()
        while (message := link.receive_nowait()) is not None:
            if message.retain:
                judge.receive(message, now_ms())


def _invitation(trip: int, endpoint: Endpoint, intersection: str) -> str:
    if trip == 1:
        return f"Trip 1: start your client on {endpoint}, at the intersection {intersection!r}"
    return f"Trip {trip}: start your client again, unless it makes another trip by itself"
