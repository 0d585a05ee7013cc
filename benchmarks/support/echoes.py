"""The least that a server could do: decode a report, and publish an answer at QoS 1.

Both pipeline their publishes and set TCP_NODELAY. Run as `echoes aiomqtt|paho PORT`.
"""

import asyncio
import socket
import sys

import aiomqtt
import paho.mqtt.client as mqtt
from msgspec.msgpack import decode, encode
from paho.mqtt.enums import CallbackAPIVersion

_REPORTS = "v2i/+/report/+"
_NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _answer(topic: str, payload: bytes) -> tuple[str, bytes]:
    answer = {"seq": decode(payload)["seq"], "status": "echo"}
    return topic.replace("/report/", "/allocation/"), encode(answer)


async def _on_aiomqtt(port: int) -> None:
    client = aiomqtt.Client("127.0.0.1", port, max_inflight_messages=0, socket_options=[_NO_DELAY])
    client.pending_calls_threshold = sys.maxsize
    async with client, asyncio.TaskGroup() as tasks:
        await client.subscribe(_REPORTS, 1)
        print("ready", flush=True)
        async for message in client.messages:
            tasks.create_task(client.publish(*_answer(message.topic.value, message.payload), 1))


async def _on_paho(port: int) -> None:
    loop, client = asyncio.get_running_loop(), mqtt.Client(CallbackAPIVersion.VERSION2)
    client.max_inflight_messages_set(0)
    client.on_socket_open = lambda _c, _u, sock: loop.add_reader(sock, client.loop_read)
    client.on_socket_register_write = lambda _c, _u, sock: loop.add_writer(sock, client.loop_write)
    client.on_socket_unregister_write = lambda _c, _u, sock: loop.remove_writer(sock)
    client.on_subscribe = lambda *_: print("ready", flush=True)
    client.on_message = lambda _c, _u, sent: client.publish(*_answer(sent.topic, sent.payload), 1)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(*_NO_DELAY)
    client.subscribe(_REPORTS, 1)
    while not client.loop_misc():
        await asyncio.sleep(1)


if __name__ == "__main__":
    asyncio.run({"aiomqtt": _on_aiomqtt, "paho": _on_paho}[sys.argv[1]](int(sys.argv[2])))
