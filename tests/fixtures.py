"""Real parts for tests of every subject: brokers, plain MQTT clients and a served unit."""

import contextlib
import json
import queue
import socket
import subprocess
import time
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import paho.mqtt.client as mqtt
import pytest

from rsu.brokers.accounts import Account
from rsu.brokers.local import free_port, local_broker
from rsu.brokers.secure import Setup
from tests.support import RSU, need_tool

PATIENCE_S = 30


def unpack(payload):
    """A payload as a dict, read without the project's own codec."""
    return json.loads(payload) if payload.startswith(b"{") else msgpack.unpackb(payload)


class Peer:
    """A plain paho client. Each call returns once the broker has answered it."""

    def __init__(
        self,
        url,
        *topics,
        client_id=None,
        username=None,
        password=None,
        cafile=None,
        certfile=None,
        keyfile=None,
    ):
        self._messages, self._answers = queue.Queue(), queue.Queue()
        self._topics = []
        self.disconnections = 0
        self.client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, client_id or uuid.uuid4().hex[:20]
        )
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = lambda *_: self._answers.put("subscribed")
        client.on_message = lambda _client, _data, message: self._messages.put(message)
        client.reconnect_delay_set(0.05, 0.2)
        client.max_inflight_messages_set(0)
        if username is not None:
            client.username_pw_set(username, password)
        if cafile is not None:
            client.tls_set(*(path and str(path) for path in (cafile, certfile, keyfile)))
        address = urlsplit(url)
        client.connect(address.hostname, address.port)
        client.loop_start()
        if (answer := self._answers.get(timeout=PATIENCE_S)) != "Success":
            self.close()
            raise ConnectionRefusedError(answer)
        self.subscribe(*topics)

    def _on_connect(self, client, _data, _flags, reason, _properties):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self._answers.put(str(reason))

    def _on_disconnect(self, *_):
        self.disconnections += 1
        self._answers.put("disconnected")

    def subscribe(self, *topics):
        if topics:
            self._topics += topics
            self.client.subscribe([(topic, 1) for topic in topics])
            self.wait_subscribed()

    def wait_subscribed(self):
        """After a broker's restart: wait until this client is back, with its subscriptions."""
        while self._answers.get(timeout=PATIENCE_S) != "subscribed":
            pass

    def publish(self, topic, payload, *, retain=False, wait=True):
        """A dict goes as msgpack; bytes and text go as they are."""
        body = msgpack.packb(payload) if isinstance(payload, dict) else payload
        sent = self.client.publish(topic, body, 1, retain)
        if wait:
            sent.wait_for_publish(PATIENCE_S)
            assert sent.is_published()

    def next(self, topic="#", *, timeout=PATIENCE_S):
        """The next paho message that matches the filter. Those before it are thrown away."""
        deadline = time.monotonic() + timeout
        while True:
            try:
                message = self._messages.get(timeout=max(0, deadline - time.monotonic()))
            except queue.Empty:
                raise TimeoutError(f"nothing came on {topic} in {timeout:.1f} s") from None
            if mqtt.topic_matches_sub(topic, message.topic):
                return message

    def expect(self, topic="#", *, timeout=PATIENCE_S, **fields):
        """The next payload on `topic` that has these fields, as a dict."""
        deadline = time.monotonic() + timeout
        while True:
            body = unpack(self.next(topic, timeout=deadline - time.monotonic()).payload)
            if fields.items() <= body.items():
                return body

    def drain(self):
        """The messages that have come and were not yet taken."""
        return [self._messages.get() for _ in range(self._messages.qsize())]

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


@pytest.fixture
def broker():
    """An open Mosquitto: `.url`, `.port`, and `.stop()` and `.start()` on the same port."""
    need_tool("mosquitto")
    with local_broker(kind="mosquitto") as running:
        yield running


class Secured:
    """A running secured Mosquitto. Each account has one connection at a time."""

    def __init__(self, setup, process):
        self.setup, self.process = setup, process
        self.url, self.port = process.url, process.port

    def flags(self, account):
        """For a command: --broker and the login."""
        flags = self.setup.login(account).items()
        return [part for flag, value in flags for part in (f"--{flag}", value)]

    def login(self, account):
        """For `peer(url=..., **login)`, `serve(watch=login)` and `Endpoint.parse(url, **login)`."""
        login = self.setup.login(account)
        del login["broker"]
        login["password"] = Path(login.pop("password-file")).read_text().strip()
        return login


@pytest.fixture
def secured_broker(request, tmp_path):
    """Has the accounts unit, observer, fleet, gateway and radio, and the vehicles ann and bob.

    An indirect parameter gives further arguments to `Setup.create`.
    """
    need_tool("mosquitto")
    setup = Setup.create(tmp_path / "secured", port=free_port(), **getattr(request, "param", {}))
    setup.add(dict.fromkeys(["ann", "bob"], Account("vehicle")))
    with setup.broker() as process:
        yield Secured(setup, process)


@pytest.fixture
def peer(request):
    """`peer(*topics)` is a subscribed Peer on `broker`; `url=` and a login choose another."""
    with contextlib.ExitStack() as stack:

        def connect(*topics, url=None, **login):
            made = Peer(url or request.getfixturevalue("broker").url, *topics, **login)
            stack.callback(made.close)
            return made

        yield connect


@pytest.fixture
def serve(request, tmp_path):
    """`serve(*flags)` starts `rsu serve` on `broker`, and returns its process once it is online.

    It serves `intersection` unless the flags name others. Every call of a test shares one
    `--state`, so a second is a restart. The process has `.state` and `.log` (its output's path).
    For another broker give `url=`, and `watch=`, the login with which to see the status.
    """
    processes = []

    def start(*flags, intersection="x", url=None, state=tmp_path / "state", watch=None, **options):
        url = url or request.getfixturevalue("broker").url
        flags = [*map(str, flags)]
        if "--intersection" not in flags:
            flags += ["--intersection", intersection]
        if state is not None and "--state" not in flags:
            flags += ["--state", str(state)]
        names = {flags[at + 1] for at, flag in enumerate(flags) if flag == "--intersection"}
        log = tmp_path / f"serve-{len(processes)}.log"
        began_ms = time.time() * 1000
        with contextlib.closing(Peer(url, "v2i/+/status", **(watch or {}))) as watcher:
            with log.open("w") as output:
                command = [*RSU, "serve", "--broker", url, *flags]
                process = subprocess.Popen(command, stdout=output, stderr=output, **options)
            process.log, process.state = log, state
            processes.append(process)
            while names:
                waited_s = time.time() - began_ms / 1000
                assert process.poll() is None and waited_s < 2 * PATIENCE_S, log.read_text()
                with contextlib.suppress(TimeoutError):
                    message = watcher.next(timeout=0.2)
                    if not message.retain and unpack(message.payload)["online"]:
                        names.discard(message.topic.split("/")[1])
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()
