"""The controller against the real unit and its checker, judged by what lamps show."""

import json
import random
import statistics

import msgpack
import pytest

from rsu import InputError, Layout, Message
from rsu.files import load_layout
from rsu.heads import Heads
from rsu.layout import FOUR_WAY, Movement
from rsu.protocol import encode
from rsu.protocol.lights import Detection, Held, Holding, Queue, Seen
from rsu.signals import Controller, Lamps, Timing
from rsu.signals.greens import Greens
from tests.core.lit import STREET, ZONED
from tests.signals.street import T0, Street

BUSY = {"south": 500, "north": 500, "a": 200, "b": 100, "slip": 100, "kerb": 150}


def lit(street):
    return [head for head in street.shown if street.colour(head) != "red"]


def green(street, head, within_s=30):
    assert street.run(within_s, lambda: street.colour(head) == "green")


def ask(street, name, movement, in_s=3, **fields):
    desired = street.now + 1000 * in_s
    street.post(f"report/{name}", desired=desired, movement=movement, **fields)
    street.run(0.2)
    return (street.answers[name] or [None])[-1]


def test_with_nobody_about_nothing_is_held():
    street = Street()
    street.run(20)
    assert (street.unit.counts["holds"], street.notes) == (0, [])


def test_a_lone_car_finds_its_own_lane_green_and_no_other():
    street = Street()
    street.run(2)
    street.come("north")
    street.run(25)
    assert street.waits["north"] == [pytest.approx(0, abs=0.3)]
    assert {head: len(changes) for head, changes in street.shown.items() if changes[1:]} == {
        "north": 4
    }
    assert not street.holding


def test_a_vehicle_with_a_slot_gets_no_green_but_one_behind_it_does():
    street = Street()
    start = ask(street, "car", "north-straight", 7)["start"]
    street.extra = [{"lane": "north", "distance_m": 80, "speed_mps": 12}]
    street.run(2)
    assert street.unit.counts["holds"] == 0
    street.come("north")
    green(street, "north")
    assert street.now >= start + 1000


def test_a_car_that_is_taken_for_a_connected_one_gets_its_green_in_the_end():
    street = Street()
    street.come("north", 1, 0)
    for _ in range(8):
        ask(street, "far", "north-straight", 4)
        street.run(2)
    green(street, "north", 10)


def test_a_green_gives_way_to_a_connected_vehicle_that_it_shuts_out():
    street = Street(rates={"north": 300})
    street.come("north")
    green(street, "north")
    street.extra = [{"lane": "east", "distance_m": 1, "speed_mps": 0}]
    assert ask(street, "car", "east-straight")["reason"] == "closed"
    assert any(
        street.run(0.3) or ask(street, "car", "east-straight", 1)["status"] == "granted"
        for _ in range(60)
    )


@pytest.mark.parametrize("seed", range(3))
def test_least_and_longest_times_are_kept_under_heavy_traffic(seed):
    timing = Timing(min_green_ms=6000, walk_ms=4000, max_wait_ms=45_000, max_walk_wait_ms=35_000)
    street = Street(STREET, timing, seed=seed, rates={"south": 1900, "north": 1900, "kerb": 200})
    for _ in range(5):
        street.come("a")
        street.run(60)
    for head, least_ms in (("south", 6000), ("side", 6000), ("kerb", 4000)):
        assert (
            min(last - first for first, last in street.spans(head, "green")[:-1]) >= least_ms - 100
        )
    assert max(street.waits["kerb"]) <= 35
    assert len(street.waits["a"]) == 5 and 15 < max(street.waits["a"]) <= 45
    assert street.faults() == street.violations() == []


def test_a_green_outlasts_its_holds_without_a_break():
    street = Street(rates={"north": 3000})
    street.run(150)
    assert [colour for _, colour in street.shown["north"]] == ["red", "green"]
    assert street.unit.counts["holds"] >= 4 and street.violations() == []


def test_looking_ahead_beats_taking_turns():
    def delay_s(*down):
        street = Street(rates=dict.fromkeys(("north", "east", "south", "west"), 350))
        street.down.update(down)
        street.run(400)
        return statistics.mean(wait for waits in street.waits.values() for wait in waits)

    assert delay_s() < 0.6 * delay_s("detector")


def test_one_press_is_enough_for_a_walk():
    street = Street(STREET)
    street.run(2)
    street.send([Message("v2i/x/detection/button", b'{"pressed": ["kerb"], "lanes": ["kerb"]}')])
    street.run(30)
    assert len(street.spans("kerb", "green")) == 1


@pytest.mark.parametrize(("speed", "answer"), [(1.3, "granted"), (0.55, "rejected")])
def test_only_a_slow_walker_keeps_slots_from_being_booked_behind_a_walk(speed, answer):
    street = Street(STREET)
    street.come("kerb")
    green(street, "kerb")
    street.run(4.5)
    street.extra = [{"lane": "kerb", "distance_m": -0.5, "speed_mps": speed}]
    street.run(0.6)
    assert ask(street, "car", "down")["status"] == answer


def test_ground_stays_occupied_while_somebody_stands_on_it_and_across_a_restart():
    street = Street()
    street.come("north", 30)
    green(street, "north")
    street.extra = [{"lane": "north", "distance_m": -6, "speed_mps": 0}]
    street.run(75)
    assert "a detector is stuck: north" in street.notes[-1]
    street.down.add("detector")
    street.run(3)
    assert "north" in street.controllers[0].occupied
    street.controllers = [street.start_controller()]
    street.run(12)
    assert ask(street, "car", "east-straight")["reason"] == "closed"
    street.down.clear()
    street.controllers = [street.start_controller()]
    for _ in range(20):
        assert ask(street, "car", "east-straight")["reason"] == "closed"
    street.run(20)
    assert street.controllers[0].occupied == ("north",)
    street.extra = []
    street.run(1)
    assert ask(street, "car", "east-straight")["status"] == "granted"


def test_a_hold_is_not_lit_while_a_cut_of_its_name_is_under_way():
    held = Held(T0, holds=(Holding("north", T0 + 500, T0 + 60_500, T0 + 62_500, open=True),))
    for cutting, lights in (((), True), ([("north", T0 + 500)], False)):
        greens = Greens(Heads(FOUR_WAY), Timing())
        greens.follow(held, cutting)
        assert greens.light(T0) == lights


def test_walks_leave_time_for_connected_vehicles_that_wait():
    def wait_s(waiting):
        controller, now = Controller(STREET, "x"), T0
        while True:
            now += 300
            for said in controller.detect("d", Detection(pressed=("kerb",)), now):
                poll = msgpack.unpackb(said.payload)
                if "book" in poll:
                    return (now - T0) / 1000
                if "seq" in poll:
                    held = Held(
                        now, poll["seq"], poll["probe"], lanes={"north": Queue((), waiting)}
                    )
                    controller.receive(Message("v2i/x/held", encode(held)), now)

    assert wait_s(2) < 2 < 12 < wait_s(5) < 15 < wait_s(500) < 50


def test_an_emergency_vehicle_ends_a_rival_green_at_its_minimum():
    def green_ms(name):
        street = Street(rates={"north": 3000})
        green(street, "north")
        for _ in range(12):
            ask(street, name, "east-straight", 8, emergency=True)
            street.run(0.8)
        ((first, last), *_) = street.spans("north", "green")
        return last - first

    assert green_ms("blue-1") <= 5400 and green_ms("impostor") >= 11_000


def test_a_closed_head_goes_to_red_and_stays_so():
    street = Street(rates={"north": 3000})
    green(street, "north")
    street.post("command/ops", action="close", movement="north-left")
    street.run(30)
    assert [colour for _, colour in street.shown["north"]] == ["red", "green", "amber", "red"]


@pytest.mark.parametrize("part", ["controller", "unit", "broker"])
def test_silence_gives_amber_then_red_with_the_ground_still_held(part):
    street = Street(rates={"north": 3000})
    street.run(20)
    street.down.add(part)
    street.run(6.5)
    assert [colour for _, colour in street.shown["north"]] == ["red", "green", "amber", "red"]
    report = msgpack.packb({"seq": 1, "desired": street.now + 2000, "movement": "east-straight"})
    (answer,) = street.unit.receive(Message("v2i/x/report/car", report), street.now)
    assert msgpack.unpackb(answer.payload)["reason"] == "closed"
    street.down.clear()
    green(street, "north", 10)
    assert street.faults() == street.violations() == []


def test_lanes_of_a_silent_detector_are_served_in_turn():
    street = Street(STREET)
    street.watched = ["south", "north", "slip", "kerb", "b"]
    street.run(60)
    assert [head for head in street.shown if street.spans(head, "green")] == ["side"]
    first, last = street.spans("side", "green")[0]
    assert last - first >= 14_900
    assert street.notes == ["no detector watches a: served in turn"]


def test_crossings_that_nobody_watches_let_a_car_in_between():
    layout = load_layout("four-arm:crossings")
    street = Street(layout)
    street.watched = ["north", "east", "south", "west"]
    for lane in street.watched:
        street.run(37)
        street.come(lane)
    street.run(40)
    assert [max(street.waits[lane]) < 25 for lane in street.watched] == [True] * 4
    assert len(street.spans("north-crossing", "green")) >= 4


def test_a_stuck_detector_starves_nobody():
    street = Street(rates={"east": 600})
    street.extra = [{"lane": "north", "distance_m": d, "speed_mps": 0} for d in (1, 8, 15, 22)]
    street.run(300)
    assert len(street.waits["east"]) > 30 and max(street.waits["east"]) < 45


def test_a_second_controller_stands_by_and_takes_over():
    street = Street(STREET, rates=BUSY)
    street.run(20)
    street.controllers.append(second := street.start_controller())
    street.run(30)
    assert (second.aspects.now, street.notes) == (0, ["another controller is running; standing by"])
    del street.controllers[0]
    street.run(12)
    assert not lit(street)
    green(street, "south", 60)
    assert street.faults() == street.violations() == []


@pytest.mark.parametrize("step_ms", [-3_600_000, -700, 700, 3_600_000])
def test_setting_the_units_clock_gives_red_and_then_lights_again(step_ms):
    street = Street(STREET, rates=BUSY)
    street.run(30)
    street.unit_skew_ms = step_ms
    street.start_unit(stored=False)
    street.run(15)
    assert not lit(street) and "the unit's clock was set; starting again" in street.notes
    street.run(40)
    assert street.spans("south", "green")[-1][0] > T0 + 45_000 and street.faults() == []


def test_another_layout_at_the_unit_keeps_all_red():
    street = Street(rates={"north": 1000})
    street.controllers = [Controller(Layout(FOUR_WAY.movements, amber_ms=1000), "x")]
    for status in street.unit.announce(street.now):
        street.controllers[0].receive(status, street.now)
    street.run(20)
    assert street.unit.counts["holds"] == 0 and "another layout" in street.notes[0]


def upset(seed, *, forgetful=False):
    """A bad network, a wrong clock, connected vehicles, and parts that stop and start."""
    rng = random.Random(seed)
    timing = Timing(lease_ms=rng.choice([1000, 3000]), min_green_ms=rng.choice([2000, 12_000]))
    link = {"loss": rng.choice([0, 0.2]), "lag_ms": rng.choice([0, 150, 400])}
    street = Street(rng.choice([STREET, ZONED]), timing, seed=seed, rates=BUSY, **link)
    street.skew_ms = rng.choice([0, -86_400_000, 4321])
    for step in range(10):
        street.run(rng.uniform(2, 20))
        ask(street, f"v{step}", rng.choice(["up", "down", "side-a", "slip"]), rng.randrange(1, 9))
        part = rng.choice(["controller", "unit", "unit", "broker", "detector", "nothing"])
        street.down.add(part)
        street.run(rng.choice([0, 0.5, 4]))
        street.down.clear()
        if part == "controller":
            street.controllers = [street.start_controller(Timing())]
        elif part == "unit":
            street.start_unit(stored=not forgetful)
    street.run(40)
    return street


@pytest.mark.parametrize("seed", range(16))
def test_no_mishap_shows_a_conflict_or_skips_amber(seed):
    street = upset(seed)
    assert street.faults(slack_ms=200) == street.violations() == []
    assert any(changes[-1][0] > street.now - 25_000 for changes in street.shown.values())


@pytest.mark.parametrize("seed", range(6))
def test_nor_does_a_unit_that_loses_its_state(seed):
    assert upset(seed, forgetful=True).faults(slack_ms=200) == []


def test_both_judges_see_a_lease_that_outlasts_its_hold(monkeypatch):
    real = Greens._red_ms
    monkeypatch.setattr(Greens, "_red_ms", lambda self, turn: real(self, turn) + 1500)
    street = Street(STREET, rates=BUSY)
    street.run(120)
    assert street.faults() and street.violations()


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("detection/d", b"", "empty"),
        ("detection/d", b"[" * 5000, "nested"),
        ("detection/d", b" " * 70_000, "the limit is 65536"),
        ("detection/d", b'{"pressed": ["kerb", "nowhere"]}', "no lane 'nowhere'"),
        ("detection/d", b'{"pressed": ["south"], "v": 2}', "`v` must be 1"),
        ("detection/d", b'{"seen": [{"lane": "a", "distance_m": 1}]}', "speed_mps"),
        ("held", b'{"now": 1, "probe": 0, "occupied": ["nowhere"]}', "no head 'nowhere'"),
        ("held", b"\xc1", "not msgpack"),
    ],
)
def test_a_bad_message_changes_nothing_and_gets_one_note(topic, payload, cause):
    street = Street(STREET)
    for _ in range(3):
        street.send([Message(f"v2i/x/{topic}", payload)])
        street.run(2)
    (note,) = street.notes
    assert cause in note and street.unit.counts["holds"] == 0


@pytest.mark.parametrize("seed", range(4))
def test_no_well_formed_nonsense_makes_it_raise(seed):
    rng, controller, now = random.Random(seed), Controller(STREET, "x"), T0
    heads, lanes = controller.heads.names, [*controller.heads.of_lane]

    def time():
        return rng.choice([now + rng.randrange(-9000, 9000)] * 9 + [-(2**62), 0, 2**62])

    def some(names):
        return rng.sample(list(names), rng.randrange(3))

    for _ in range(300):
        now += rng.choice([0, 300, 300, 2500])
        seen = [
            Seen(lane, rng.choice([-1000, -1, 0, 9, 1000]), rng.choice([0, 8, 100]))
            for lane in some(lanes)
        ]
        for said in controller.detect("d", Detection(seen, some(lanes), some(lanes)), now):
            if "seq" in (poll := msgpack.unpackb(said.payload)):
                holds = [
                    Holding(h, time(), time(), time(), rng.random() < 0.5) for h in some(heads)
                ]
                queues = {
                    lane: Queue((time(),), 10**18, rng.random() < 0.5)
                    for lane in some([*lanes, "?"])
                }
                held = Held(
                    now, poll["seq"], poll["probe"], holds, some(heads), some(heads), queues
                )
                controller.receive(Message("v2i/x/held", encode(held)), now)
    assert controller.aspects.now > T0


def test_limits_are_stated():
    with pytest.raises(InputError, match="walk_ms must be from 1000 to 30000"):
        Timing(walk_ms=0)
    with pytest.raises(InputError, match="at most 64 heads"):
        Controller(Layout({f"m{i}": Movement(f"l{i}") for i in range(65)}), "x")
    controller = Controller(FOUR_WAY, "x")
    for number in range(257):
        controller.receive(Message(f"v2i/x/detection/{number}", b"{}"), T0)
    assert "256 detectors already" in controller.take_notes()[0]


def test_the_largest_layout_is_served_within_the_size_of_a_poll():
    names = [f"{number:02}" + "x" * 38 for number in range(64)]
    street = Street(Layout({name: Movement(name) for name in names}))
    for name in names:
        street.come(name, 1, 0)
    street.run(15)
    assert len(street.waits) == 64 and street.notes == street.violations() == []


def test_a_lamp_is_not_misled_by_a_message_that_was_held_up():
    def told(now, **lease):
        fields = {"now": now, "heads": {"north": [lease]} if lease else {}}
        return Message("v2i/x/heads", json.dumps(fields).encode())

    lease = {"start": 2000, "green_until": 3000, "amber_until": 6000}
    for late_ms, colour in ((0, "green"), (2000, "amber"), (5000, "red"), (60_000, "red")):
        lamps = Lamps()
        lamps.receive(told(1000), 0)
        lamps.receive(told(2000, **lease), 1000 + late_ms)
        assert lamps.colour("north", 1000 + late_ms) == colour


@pytest.mark.parametrize(("inside", "all_reds"), [(False, 1), (True, 3)])
def test_the_all_red_grows_within_a_limit_while_somebody_is_inside(inside, all_reds):
    street = Street()
    street.come("north", 30)
    green(street, "north")
    street.come("east", 5, 0)
    street.extra = [{"lane": "north", "distance_m": -6, "speed_mps": 0}] * inside
    green(street, "east")
    red_ms = street.shown["east"][-1][0] - street.spans("north", "amber")[0][1]
    assert red_ms == pytest.approx(all_reds * street.layout.all_red_ms, abs=400)


def test_a_lone_vehicle_that_is_known_to_be_connected_calls_no_green():
    street = Street()
    street.extra = [{"lane": "north", "distance_m": 40, "speed_mps": 10, "connected": True}]
    assert not street.run(8, lambda: street.colour("north") == "green")
    del street.extra[0]["connected"]
    green(street, "north")
