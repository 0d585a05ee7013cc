"""`rsu signals` on a real Mosquitto, and a few of the kills of `python -m benchmarks.lights`."""

import contextlib
import signal
import subprocess

import pytest

from benchmarks import lights
from rsu.brokers.accounts import Account
from rsu.files import save_layout
from tests.fixtures import unpack
from tests.support import RSU, rsu


def test_no_kill_shows_conflicting_greens(broker, tmp_path):
    heard = lights.run(broker, tmp_path, lights.PARTS)
    greens, conflicts, without_amber = lights.judge(heard)
    assert (greens >= 2, conflicts, without_amber) == (True, 0, 0)

    # The same run, had one lamp's rival been wired to it.
    rewired = [(ms, {"heads": {"east": any_lease(told)}}) for ms, told in heard["north"]]
    also = [(ms, {"heads": {"north": any_lease(told)}}) for ms, told in heard["north"]]
    assert lights.judge(heard | {"east": rewired, "north": also}).conflicts > 0


def any_lease(told):
    return next(iter(told.get("heads", {}).values()), [])


def told(ms, head, start, green_until, amber_until):
    lease = {"start": start, "green_until": green_until, "amber_until": amber_until}
    return ms, {"heads": {head: [lease]}}


@pytest.mark.parametrize(
    ("north", "east_ms", "expected"),
    [
        ([told(0, "north", 0, 2000, 3000)], 3500, (2, 0, 0)),
        ([told(0, "north", 0, 2000, 3000)], 3499, (2, 1, 0)),
        ([told(0, "north", 0, 2000, 3000), told(1000, "north", 0, 2400, 3400)], 3500, (2, 1, 0)),
        ([told(0, "north", 0, 2000, 2900)], 3500, (2, 0, 1)),
        ([told(0, "north", 0, 2000, 3000), (1000, {})], 3500, (2, 0, 1)),
    ],
)
def test_the_judge_sees_a_short_all_red_or_amber(north, east_ms, expected):
    east = [told(0, "east", east_ms, 9000, 10_000)]
    assert lights.judge({"north": north, "east": east, "west": [], "kerb": []}) == expected


def test_each_part_works_under_its_role_and_ctrl_c_frees_the_ground(
    secured_broker, serve, peer, tmp_path
):
    roles = {"lights": "signals", "radar": "detector", "pole": "lamp"}
    secured_broker.setup.add({name: Account(role) for name, role in roles.items()})
    secured_broker.process.stop()
    secured_broker.process.start()
    url, login = secured_broker.url, secured_broker.login
    save_layout(lights.LAYOUT, tmp_path / "layout.toml")
    flags = "--layout", tmp_path / "layout.toml", *secured_broker.flags("unit")[2:]
    serve(*flags, url=url, watch=login("observer"))
    lamp, radar = peer("v2i/x/heads", url=url, **login("pole")), peer(url=url, **login("radar"))
    observer = peer("v2i/x/held", url=url, **login("observer"))
    flags = "--intersection=x", "--show", "--min-green-ms=1000", *secured_broker.flags("lights")
    command = [*RSU, "signals", *map(str, flags)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            car, lit = {"lane": "east", "distance_m": 5, "speed_mps": 5}, {}
            while not lit:
                radar.publish("v2i/x/detection/radar", {"seen": [car]})
                observer.next()
                for message in lamp.drain():
                    lit = unpack(message.payload).get("heads")
            assert list(lit) == ["east"]
            run.send_signal(signal.SIGINT)
            while run.poll() is None:
                radar.publish("v2i/x/detection/radar", {})
                with contextlib.suppress(subprocess.TimeoutExpired):
                    run.wait(0.3)
            out, err = run.communicate()
        finally:
            run.kill()
    assert run.returncode == 0, err
    assert [line.split()[1] for line in out.splitlines() if "east" in line] == [
        "red",
        "green",
        "amber",
        "red",
    ]
    assert unpack(observer.drain()[-1].payload).keys().isdisjoint({"holds", "occupied"})


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--layout", "single"], "has no lanes"),
        (["--intersection", "y"], "one --intersection"),
        (["--lease-ms", "10"], "900<=x<=5000"),
    ],
)
def test_bad_flags_are_refused(flags, cause, broker):
    assert (
        cause in rsu("signals", "--broker", broker.url, "--intersection=x", *flags, status=2).stderr
    )
