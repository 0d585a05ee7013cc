"""How long honest vehicles wait for a grant while one client floods as fast as it can."""

import asyncio
import itertools
import multiprocessing
import time
from multiprocessing.synchronize import Event

import paho.mqtt.client as mqtt
from msgspec.msgpack import encode
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.support.figures import Figures
from benchmarks.support.processes import broker_and_folder, running, start_unit
from rsu.mqtt.endpoint import Endpoint
from vehicle_agents import Client

PATIENCE_S = 15


def _flood(port: int, place: str, many_names: bool, begun: Event) -> None:
    """Under one name, revisions. Under many, reports that can never be served."""
    client = mqtt.Client(CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port, keepalive=0)
    for seq in itertools.count(1):
        report = {"seq": seq, "desired": 0 if many_names else time.time() * 1000 + 100_000}
        client.publish(f"v2i/{place}/report/f{seq * many_names}", encode(report))
        while client.want_write():
            client.loop(1)
        if seq == 10_000:
            begun.set()


async def _wait_s(endpoint: Endpoint, place: str, number: int) -> float | None:
    await asyncio.sleep(number / 4)
    async with Client(endpoint, place, f"v{number}") as vehicle:
        began_s = time.perf_counter()
        try:
            async with asyncio.timeout(PATIENCE_S):
                await vehicle.request(vehicle.now_ms() + 30_000)
        except TimeoutError:
            return None
        return time.perf_counter() - began_s


async def _honest(endpoint: Endpoint, place: str, count: int) -> list[float]:
    waits_s = await asyncio.gather(*(_wait_s(endpoint, place, number) for number in range(count)))
    return sorted(wait_s for wait_s in waits_s if wait_s is not None)


def main() -> None:
    with Figures(__doc__) as figures, broker_and_folder() as (broker, folder):
        count, context = 8 if figures.quick else 60, multiprocessing.get_context("spawn")
        for place, label in (("one", "one name"), ("many", "a new name each time")):
            begun = context.Event()
            flooder = context.Process(
                target=_flood, args=(broker.port, place, place == "many", begun)
            )
            with running(start_unit(broker.url, folder / place, [place], "--window-ms", 0)):
                flooder.start()
                try:
                    if not begun.wait(60):
                        raise RuntimeError("the flood did not begin")
                    waits_s = asyncio.run(_honest(Endpoint.parse(broker.url), place, count))
                    if not flooder.is_alive():
                        raise RuntimeError("the flood ended early")
                finally:
                    flooder.kill()
                    flooder.join()
            served = len(waits_s)
            title = f"{label}: granted within {PATIENCE_S} s"
            figures.judge(title, f"{served}", f"{count}", served == count, timed=True)
            if waits_s:
                waits = f"{waits_s[served // 2]:.2f} / {waits_s[-1]:.2f} s"
                figures.show(f"{label}: median / longest wait", waits)


if __name__ == "__main__":
    main()
