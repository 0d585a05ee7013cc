"""`Client` and the live fleet on bad links and clocks, judged by when vehicles truly enter."""

import asyncio
import contextlib
import itertools
import json
import time

import pytest

from rsu.mqtt.endpoint import Endpoint
from rsu.service import lease, station
from rsu.settings import Settings
from rsu.trips import Trip
from tests.fixtures import PATIENCE_S, unpack
from tests.service.support import STATUS, Hosted, SetMachine, live_status
from tests.support import rsu_json
from vehicle_agents import Client, Rejected, Revoked
from vehicle_agents.live import run_fleet
from vehicle_agents.session import open_channel_topics, open_session

CROSSING_MS = 400
MARGIN_MS = 50
# How late a busy machine may wake a task. The tick leaves this much between slots, beyond the
# margins.
WAKING_MS = 100


def true_ms():
    return time.time() * 1000


class Junction:
    """A real unit, and what a plain observer sees of it."""

    def __init__(self, url, peer, state, stack):
        self.url, self.machine, self.entries = url, SetMachine(), {}
        self.peer, self._answers = peer(STATUS, "v2i/x/+/+"), peer("v2i/x/allocation/+")
        self._state, self._stack, self._orders = state, stack, itertools.count(1)

    def start(self, **changes):
        settings = Settings(
            **{"window_ms": 0, "tick_ms": 200, "crossing_ms": CROSSING_MS, "lead_ms": 400} | changes
        )
        self.unit = Hosted(self.url, settings=settings, state=self._state, machine=self.machine)
        self._stack.callback(self.unit.close)
        self.unit.wait_ready()

    @contextlib.asynccontextmanager
    async def cars(self, *cars):
        """Names or clients, connected side by side."""
        async with contextlib.AsyncExitStack() as stack:
            made = [Client(self.url, "x", car) if isinstance(car, str) else car for car in cars]
            yield await asyncio.gather(*map(stack.enter_async_context, made))

    async def sees(self, topic, **fields):
        return await asyncio.to_thread(self.peer.expect, f"v2i/x/{topic}", **fields)

    def order(self, action, **fields):
        command = {"seq": next(self._orders), "action": action, **fields}
        self.peer.publish("v2i/x/command/op", command)

    async def enter(self, name, car, slot, late_ms=0):
        await car.wait_until(slot.start_ms + late_ms)
        self.entries[name] = true_ms()

    async def cross(self, name, car, true_desired_ms):
        slot = await car.request(car.now_ms() + true_desired_ms - true_ms())
        await self.enter(name, car, slot)

    def judge(self, *names):
        """These entered, each in the last slot that the unit gave it, and a crossing apart."""
        answers = [unpack(message.payload) for message in self._answers.drain()]
        grants = {a["vehicle"]: a for a in answers if a["status"] == "granted"}
        assert sorted(self.entries) == sorted(names)
        for name, entry_ms in self.entries.items():
            late_ms = entry_ms + self.machine.step_ms - grants[name]["start"]
            assert -MARGIN_MS <= late_ms <= grants[name].get("hold_ms", 0) + MARGIN_MS + WAKING_MS
        for first, second in itertools.pairwise(sorted(self.entries.values())):
            assert second - first >= CROSSING_MS
        return grants


@pytest.fixture
def junction(broker, peer, tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "LISTEN_S", 0)
    monkeypatch.setattr(station, "SETTLE_MS", 100)
    with contextlib.ExitStack() as stack:
        yield Junction(broker.url, peer, tmp_path / "state", stack)


async def test_a_slow_downlink_is_held(junction, relay):
    junction.start()
    async with junction.cars(Client(relay(delay_s=0.3).url, "x", "a"), "b") as (a, b):
        at_ms = true_ms() + 3000
        slot = await a.request(at_ms)
        await asyncio.gather(junction.enter("a", a, slot), junction.cross("b", b, at_ms + 400))
    assert junction.judge("a", "b")["a"]["hold_ms"] >= 200


async def test_a_step_of_the_vehicles_clock_moves_no_entry(junction):
    junction.start(window_ms=300)
    cases = {f"{when}{ms}": (when, ms) for when in ("asking", "holding") for ms in (2000, -2000)}
    steps = dict.fromkeys(cases, 0)

    async def drive(name, car):
        when, step_ms = cases[name]
        request = asyncio.create_task(car.request(at_ms))
        await asyncio.sleep(0)
        steps[name] = step_ms * (when == "asking")
        slot = await request
        steps[name] = step_ms
        await junction.enter(name, car, slot)

    clocks = {name: lambda name=name: time.time() + steps[name] / 1000 for name in cases}
    async with junction.cars(
        *(Client(junction.url, "x", n, clock=clocks[n]) for n in cases)
    ) as cars:
        at_ms = true_ms() + 2200
        await asyncio.gather(*map(drive, cases, cars))
    junction.judge(*cases)


@pytest.mark.parametrize(("reboots", "step_ms"), [(False, 2000), (False, -2000), (True, -2000)])
async def test_a_unit_whose_clock_is_set_during_a_request(junction, relay, reboots, step_ms):
    junction.start()
    link = relay()
    async with junction.cars(Client(link.url, "x", "a")) as (a,):
        link.flowing.clear()
        if reboots:
            junction.unit.close()
            junction.machine.reboot()
        junction.machine.step_ms = step_ms
        if reboots:
            junction.start()
        while abs(live_status(junction.peer).get("now", 0) - step_ms - true_ms()) > 500:
            pass
        at_ms = true_ms() + 3000
        first = asyncio.create_task(junction.cross("a", a, at_ms))
        await junction.sees("report/a")
        link.flowing.set()
        async with junction.cars("b") as (b,):
            await asyncio.gather(first, junction.cross("b", b, at_ms))
    junction.judge("a", "b")
    assert min(junction.entries.values()) == pytest.approx(at_ms, abs=900)


@pytest.mark.parametrize("age_ms", [900, 11_000])
async def test_an_old_status_moves_no_entry(junction, age_ms):
    junction.start()
    async with junction.cars("b") as (b,):
        status = live_status(junction.peer)

        async def bridge():
            while True:
                old = json.dumps(status | {"now": round(true_ms()) - age_ms})
                junction.peer.publish(STATUS, old, wait=False)
                await asyncio.sleep(0.02)

        bridging = asyncio.create_task(bridge())
        async with junction.cars("a") as (a,):
            bridging.cancel()
            at_ms = true_ms() + 1500
            await asyncio.gather(junction.cross("a", a, at_ms), junction.cross("b", b, at_ms))
    junction.judge("a", "b")
    assert min(junction.entries.values()) > at_ms - 200


async def test_a_grant_that_was_held_up_is_late_and_is_given_back(junction, relay):
    junction.start()
    link = relay()
    async with junction.cars(Client(link.url, "x", "a")) as (a,):
        link.flowing.clear()
        request = asyncio.create_task(a.request(a.now_ms() + 600))
        grant = await junction.sees("allocation/a", status="granted")
        await asyncio.sleep((grant["end"] - true_ms()) / 1000)
        link.flowing.set()
        with pytest.raises(Rejected) as caught:
            await request
        assert caught.value.reason == "late"
        await junction.sees("report/a", type="cancel")


@pytest.mark.parametrize("equal_seq", [False, True])
async def test_the_first_client_under_a_name_is_told_of_a_second(junction, equal_seq):
    junction.start()
    async with junction.cars("a", "a", "b") as (first, second, b):
        at_ms = true_ms() + 2000
        ours, theirs = first._parts()[1].booking, second._parts()[1].booking
        waiting = asyncio.create_task(junction.enter("first", first, await first.request(at_ms)))
        while theirs.seq < ours.seq:
            await second.wait_until(second.now_ms() + 10)
        # With an equal seq, it is as if the second had missed the first one's grant.
        theirs.seq, theirs._tag = ours.seq - equal_seq, ours._tag ^ 1
        await junction.cross("a", second, at_ms + 600 * (not equal_seq))
        with pytest.raises(Revoked) as caught:
            await waiting
        assert caught.value.reason == "superseded"
        await junction.cross("b", b, at_ms)
    junction.judge("a", "b")


async def test_a_revocation_reaches_every_waiter_and_the_vehicle_can_ask_again(junction):
    junction.start()
    async with junction.cars("a") as (a,):
        watcher = asyncio.create_task(a.revoked())
        slot = await a.request(a.now_ms() + 20_000)
        junction.order("close")
        with pytest.raises(Revoked) as caught:
            await junction.enter("a", a, slot)
        assert caught.value.reason == (await watcher).reason == "revoked"
        await a.wait_until(a.now_ms() + 10)  # One that cannot stop is not told twice.
        with pytest.raises(Rejected, match="closed"):
            await a.request(a.now_ms())
        junction.order("open")
        await junction.sees("result/op", command={"seq": 2, "action": "open"})
        await junction.cross("a", a, true_ms() + 600)
    junction.judge("a")


async def test_nobody_enters_between_blocked_and_done(junction):
    junction.start()
    async with junction.cars("a", "b") as (a, b):
        with pytest.raises(Rejected, match="not_inside"):
            await a.blocked()
        slot = await a.request(a.now_ms() + 600)
        behind = asyncio.create_task(junction.cross("b", b, true_ms() + 3000))
        await junction.enter("a", a, slot)
        await a.blocked()
        with pytest.raises(Revoked):
            await behind
        with pytest.raises(Rejected, match="closed"):
            await b.request(b.now_ms())
        await a.done()
        await junction.cross("b", b, true_ms() + 600)
    junction.judge("a", "b")


async def test_a_vehicle_may_enter_at_the_end_of_its_hold(junction):
    junction.start()
    async with junction.cars("a", "b") as (a, b):
        at_ms = true_ms() + 800
        slot = await a.request(at_ms, hold_ms=700)
        assert slot.end_ms - slot.start_ms >= CROSSING_MS + 700
        await asyncio.gather(junction.enter("a", a, slot, 700), junction.cross("b", b, at_ms))
    junction.judge("a", "b")


async def test_an_emergency_takes_a_slot_whose_holder_is_then_told_of_a_sooner_one(junction):
    junction.start(emergency=("fire",), stop_ms=1000)
    async with junction.cars("a", "fire") as (a, fire):
        at_ms = true_ms() + 20_000
        await a.request(at_ms)
        urgent = asyncio.create_task(fire.request(at_ms, hold_ms=9000, emergency=True))
        await a.revoked()
        later, taken = await a.request(at_ms), await urgent
        assert taken.start_ms < at_ms + 500 and later.start_ms >= taken.end_ms
        assert a.sooner_ms is None
        await fire.cancel()
        async with asyncio.timeout(PATIENCE_S):
            while a.sooner_ms is None:
                await a.wait_until(a.now_ms() + 10)
        assert a.sooner_ms == pytest.approx(at_ms, abs=400)
        assert (await a.request(at_ms)).start_ms < at_ms + 500


async def test_a_request_that_is_given_up_leaves_no_slot_behind(junction):
    junction.start(window_ms=600)

    async def impatiently(car):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(0.2):
                return await car.request(at_ms)

    async with junction.cars("stays", "retries") as (stays, retries):
        async with junction.cars("leaves") as (leaves,):
            at_ms = true_ms() + 20_000
            assert await asyncio.gather(impatiently(stays), impatiently(leaves)) == [None, None]
        await junction.sees("allocation/leaves", status="released")
        await junction.sees("allocation/stays", status="released")
        # Each try revises the last, so the round still closes.
        while (slot := await impatiently(retries)) is None:
            assert true_ms() < at_ms - 10_000
        assert slot.start_ms < at_ms + 400


async def test_a_unit_that_knows_no_probe_still_serves(junction, relay, caplog):
    def as_released(data):
        return data.replace(b"probe", b"xxxxx").replace(b"hold_ms", b"xxxxxxx")

    junction.start()
    url = relay(edit=as_released).url
    slow = Client(url, "x", "b", clock=lambda: time.time() - 3600)
    async with junction.cars(Client(url, "x", "a"), slow) as (a, b):
        with pytest.raises(Rejected, match="unsupported"):
            await a.request(a.now_ms() + 9000, hold_ms=500)
        at_ms = true_ms() + 800
        await asyncio.gather(junction.cross("a", a, at_ms), junction.cross("b", b, at_ms))
    junction.judge("a", "b")
    assert "ignores probes" in caplog.text


async def test_a_fleet_waits_out_a_closure_and_says_each_done_in_time(junction):
    junction.start(done_within_ms=500)
    trips, entries = [Trip(name, 0, 0) for name in "abc"], []

    async def close_for_a_while():
        await junction.sees("allocation/c", status="granted")
        junction.order("close")
        for _ in range(7):
            await junction.sees("allocation/a", reason="closed")
        junction.order("open")
        return true_ms()

    async with open_session(Endpoint.parse(junction.url), "x", open_channel_topics("x")) as session:
        fleet = run_fleet(
            session, trips, ahead_ms=3000, on_outcome=lambda *_: entries.append(true_ms())
        )
        results, opened_ms = await asyncio.gather(fleet, close_for_a_while())
    assert (results.served, results.violations) == (3, 0)
    assert opened_ms < entries[0] <= entries[1] - CROSSING_MS <= entries[2] - 2 * CROSSING_MS
    seen = [unpack(message.payload) for message in junction.peer.drain()]
    assert not any("blocked" in body or body.get("reason") == "revoked" for body in seen)


async def test_a_fleet_that_is_stopped_leaves_no_slot_to_block_the_junction(junction):
    junction.start(done_within_ms=500)
    stop = asyncio.Event()
    async with open_session(Endpoint.parse(junction.url), "x", open_channel_topics("x")) as session:
        fleet = asyncio.create_task(run_fleet(session, [Trip("a", 0, 0)], stop=stop))
        await junction.sees("allocation/a", status="granted")
        stop.set()
        await fleet
    await junction.sees("allocation/a", status="released")


def test_a_fleet_says_emergency_under_the_names_given(junction, tmp_path):
    junction.start(emergency=("*",))
    (tmp_path / "demand.csv").write_text("vehicle,desired\ncar,0\nfire-1,1\n")
    flags = ["--demand", tmp_path / "demand.csv", "--emergency", "fire-*"]
    results = rsu_json("vehicles", "--broker", junction.url, "--intersection", "x", *flags)
    grants = junction.judge()
    assert (grants["fire-1"]["emergency"], "emergency" in grants["car"]) == (True, False)
    assert results["emergency"]["served"] == 1
