"""A vehicle on the client library: python examples/vehicle.py mqtt://localhost:1883 main car-1"""

import asyncio
import sys

from vehicle_agents import Client


async def drive(broker: str, intersection: str, vehicle: str) -> None:
    async with Client(broker, intersection, vehicle) as car:
        slot = await car.request(car.now_ms() + 4000, earliest_ms=car.now_ms() + 2000)
        print(f"crossing in {slot.start_ms - car.now_ms()} ms")
        await car.wait_until(slot.start_ms)  # Raises Revoked if the vehicle must stop.
        await car.wait_until(slot.end_ms)
        await car.done()


asyncio.run(drive(*sys.argv[1:]))
