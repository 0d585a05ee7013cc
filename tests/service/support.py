"""Units in threads and processes, a machine whose clocks can be set, and a vehicle by hand."""

import asyncio
import json
import queue
import subprocess
import threading
import time

from rsu.mqtt.endpoint import Endpoint
from rsu.service.clock import Machine
from rsu.service.server import serve
from rsu.settings import Settings
from tests.fixtures import PATIENCE_S, unpack
from tests.support import RSU

GAP_MS = 2100
ANSWERS = "v2i/+/allocation/+"
STATUS = "v2i/x/status"


def in_ms(ahead_ms):
    """A time on the default grid."""
    return (int(time.time() * 1000) + ahead_ms) // 100 * 100


def ask(client, vehicle, desired_ms, *, seq=1, place="x", **fields):
    """Report, and resend until the answer is final."""
    report = {"seq": seq, "desired": desired_ms, **fields}
    for _ in range(2 * PATIENCE_S):
        client.publish(f"v2i/{place}/report/{vehicle}", report)
        try:
            while True:
                answer = client.expect(f"v2i/{place}/allocation/{vehicle}", timeout=0.5)
                if answer["status"] != "pending" and answer["seq"] >= seq:
                    return answer
        except TimeoutError:
            continue
    raise AssertionError(f"{vehicle} was never answered")


def live_status(client):
    """The next status that was sent while the client listened."""
    while (message := client.next(STATUS)).retain:
        pass
    return unpack(message.payload)


class SetMachine(Machine):
    """Real time runs on it. The system clock can also be stepped, and time can be skipped."""

    def __init__(self):
        self.step_ms = 0
        self.skipped_ms = 0
        self._booted_ms = super().steady_ms() - 1e6

    def system_ms(self):
        return super().system_ms() + self.skipped_ms + self.step_ms

    def steady_ms(self):
        return super().steady_ms() + self.skipped_ms - self._booted_ms

    def boot(self):
        return str(self._booted_ms)

    def reboot(self):
        self._booted_ms += self.steady_ms()


class Hosted:
    """`serve` in a thread. `error` is what ended it."""

    def __init__(self, url, *, intersections=("x",), settings=None, **options):
        self.error = None
        self.online = False
        self._news, self._begun = threading.Event(), threading.Event()
        arguments = (settings or Settings(window_ms=0), intersections, Endpoint.parse(url))
        self._thread = threading.Thread(target=asyncio.run, args=[self._run(arguments, options)])
        self._thread.start()
        self._begun.wait()

    async def _run(self, arguments, options):
        self._loop, self._stop, ready = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()

        async def tell():
            await ready.wait()
            self.online = True
            self._news.set()

        teller = asyncio.create_task(tell())
        self._begun.set()
        try:
            await serve(*arguments, stop=self._stop, ready=ready, **options)
        except Exception as error:
            self.error = error
        teller.cancel()
        self._news.set()

    def wait_ready_or_ended(self):
        assert self._news.wait(PATIENCE_S)

    def wait_ready(self):
        self.wait_ready_or_ended()
        assert self.online, self.error

    def wait_ended(self):
        self._thread.join(PATIENCE_S)
        assert not self._thread.is_alive()
        return self.error

    def close(self):
        if self._thread.is_alive() and self.error is None:
            self._loop.call_soon_threadsafe(self._stop.set)
        self.wait_ended()


class Launched:
    """`rsu serve` as a process, with its log read as JSON."""

    def __init__(self, flags, **options):
        command = [*RSU, "serve", "--log-format", "json", *map(str, flags)]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)
        self.lines, self._unread = [], queue.Queue()
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                self.lines.append(line)
                self._unread.put(line)
        self._unread.put("")

    def event(self, name):
        """The next line of this event."""
        while line := self._unread.get(timeout=PATIENCE_S):
            if (fields := json.loads(line))["event"] == name:
                return fields
        raise AssertionError(f"it ended with no {name!r}:\n{''.join(self.lines)}")

    def failure(self, status=1):
        message = self.event("failed")["message"]
        assert self.process.wait(PATIENCE_S) == status
        return message

    def close(self):
        self.process.kill()
        self.process.wait()
        self._reader.join()
