"""A bad link in front of the test's broker."""

import contextlib
import queue
import socket
import threading
import time

import pytest


class Relay:
    """Connect to `url`. What the broker sends takes `delay_s`, and waits while `flowing` is clear.

    `edit` is applied to the bytes that go to the broker.
    """

    def __init__(self, port, delay_s=0.0, edit=bytes):
        self.delay_s, self.flowing = delay_s, threading.Event()
        self.flowing.set()
        self._port, self._edit = port, edit
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.url = f"mqtt://127.0.0.1:{self._sockets[0].getsockname()[1]}"
        _start(self._accept)

    def close(self):
        self.flowing.set()
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        while True:
            client, _ = self._sockets[0].accept()
            broker, held = socket.create_connection(("127.0.0.1", self._port)), queue.Queue()
            for each in (client, broker):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets.append(each)
            _start(self._up, client, broker)
            _start(self._hold, broker, held)
            _start(self._down, held, client)

    def _up(self, client, broker):
        while data := client.recv(65536):
            broker.sendall(self._edit(data))
        broker.shutdown(socket.SHUT_WR)

    def _hold(self, broker, held):
        try:
            while data := broker.recv(65536):
                held.put((time.monotonic() + self.delay_s, data))
        finally:
            held.put(None)

    def _down(self, held, client):
        for due_s, data in iter(held.get, None):
            time.sleep(max(0, due_s - time.monotonic()))
            self.flowing.wait()
            client.sendall(data)
        client.shutdown(socket.SHUT_WR)


def _start(job, *arguments):
    def run():
        with contextlib.suppress(OSError):
            job(*arguments)

    threading.Thread(target=run, daemon=True).start()


@pytest.fixture
def relay(broker):
    with contextlib.ExitStack() as stack:
        yield lambda **how: stack.enter_context(contextlib.closing(Relay(broker.port, **how)))
