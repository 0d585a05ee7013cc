"""Closures, revocations and `blocked`, with bodies."""

import json

import libsumo
import pytest

from rsu.protocol import Message, decode_allocation
from rsu.settings import Settings
from tests.sumo.scenes import assert_safe, crossroads, study_of
from vehicle_agents.network import PERFECT, Impairment, Network
from vehicle_agents.sumo.applicant import Applicant
from vehicle_agents.sumo.drivers import Drivers
from vehicle_agents.sumo.lookout import Lookout
from vehicle_agents.sumo.run import Options, run
from vehicle_agents.trouble import Trouble


@pytest.fixture
def answers(monkeypatch):
    """Each answer that reaches a vehicle, with its time."""
    heard, advance = [], Network.advance

    def listen(network, now_ms):
        messages = advance(network, now_ms)
        heard.extend(
            (now_ms, decode_allocation(m.payload)) for m in messages if "/allocation/" in m.topic
        )
        return messages

    monkeypatch.setattr(Network, "advance", listen)
    return heard


def operate(monkeypatch, actions):
    """An operator gives each of `actions` at its time in ms."""
    advance = Network.advance

    def command(network, now_ms):
        if action := actions.pop(now_ms, None):
            payload = json.dumps({"seq": now_ms, "action": action}).encode()
            sent = network.unit.receive(Message("v2i/centre/command/ann", payload), now_ms)
            network._launch(sent, now_ms, to_unit=False)
        return advance(network, now_ms)

    monkeypatch.setattr(Network, "advance", command)


def go(tmp_path, link=PERFECT, options=None, scene=None, **settings):
    study = study_of(crossroads(tmp_path, **(scene or {"duration_s": 60})), tmp_path)
    return run(study, Settings(seed=1, **settings), tmp_path, options or Options(), impairment=link)


@pytest.mark.parametrize("link", [PERFECT, Impairment(0.2, 100)], ids=str)
def test_a_closure_stops_all_that_can_stop_and_keeps_their_order(
    tmp_path, monkeypatch, answers, link
):
    operate(monkeypatch, {30_000: "close", 60_000: "open"})
    outcomes = []
    summary = go(tmp_path, link, Options(on_outcome=outcomes.append))
    assert_safe(summary, tmp_path, at_least=25)
    assert summary.verdict == "safe"
    assert summary.asked_again["revoked"] > 3
    assert not [each for each in outcomes if 34_000 < each.start_ms < 60_000]
    closed = [a for now_ms, a in answers if a.reason == "closed" and 50_000 <= now_ms < 60_000]
    assert 0 < len(closed) < 10 * len({answer.vehicle for answer in closed})
    assert not [answer for _, answer in answers if answer.reason == "lane_blocked"]


@pytest.mark.parametrize(("notice_ms", "moves"), [(800, False), (2500, True)])
def test_only_one_that_cannot_stop_crosses_in_its_revoked_slot(
    tmp_path, monkeypatch, answers, notice_ms, moves
):
    scene = {"routes": '<trip id="t" depart="0" from="from-north" to="to-south"/>'}
    outcomes = []
    options = Options(on_outcome=outcomes.append)
    go(tmp_path, options=options, scene=scene)
    operate(monkeypatch, {outcomes[0].start_ms - notice_ms: "close", 40_000: "open"})
    answers.clear()
    assert_safe(go(tmp_path, options=options, scene=scene), tmp_path, at_least=1)
    assert (outcomes[1].start_ms != outcomes[0].start_ms) == moves
    assert "revoked" in {answer.reason for _, answer in answers}
    # One that cannot stop sends only its report and its `done`.
    assert (len({answer.seq for _, answer in answers}) > 2) == moves


def test_one_that_ignores_a_revocation_is_counted(tmp_path, monkeypatch):
    operate(monkeypatch, {30_000: "revoke"})
    read = Applicant.read_answer
    monkeypatch.setattr(Applicant, "read_answer", lambda a: a.crossing.start_s or read(a))
    assert go(tmp_path).entries_without_grant > 0


def test_done_comes_in_time(tmp_path, answers):
    routes = '<vType id="DEFAULT_VEHTYPE" vClass="trailer"/>' + "".join(
        f'<flow id="{a}" from="from-{a}" to="to-{b}" end="60" period="12"/>'
        for a, b in (("north", "south"), ("east", "south"), ("west", "south"))
    )
    assert_safe(go(tmp_path, scene={"routes": routes}, done_within_ms=3000), tmp_path, at_least=15)
    assert not {answer.reason for _, answer in answers} & {"closed", "revoked"}


def test_an_emergency_vehicle_goes_sooner_where_its_name_is_allowed(tmp_path, answers):
    urgent = """<vType id="ambulance" vClass="emergency" length="5" width="1.8"/>
        <vehicle id="help" type="ambulance" depart="60">
            <route edges="from-east to-west"/></vehicle>"""
    scene, starts_ms = {"rate": 4400, "duration_s": 70, "additional": urgent}, []
    for allowed in ((), ("help",)):
        answers.clear()
        assert_safe(go(tmp_path, scene=scene, emergency=allowed), tmp_path, at_least=60)
        *_, grant = (a for _, a in answers if a.vehicle == "help" and a.status == "granted")
        assert bool(grant.emergency) == bool(allowed)
        starts_ms.append(grant.start)
    assert starts_ms[1] < starts_ms[0] - 3000


def test_a_stalled_vehicle_says_blocked_and_keeps_blind_vehicles_out(tmp_path, monkeypatch):
    monkeypatch.setattr(Lookout, "danger_m", lambda *_: float("inf"))
    options, scene = Options(trouble=Trouble(stalls=0.15)), {"rate": 900, "duration_s": 100}
    told = go(tmp_path, options=options, scene=scene)
    assert told.blocked > 0
    assert (told.entries_without_grant, told.verdict, told.arrived) == (0, "safe", told.vehicles)
    monkeypatch.setattr(Applicant, "say_blocked", lambda _: None)
    assert go(tmp_path, options=options, scene=scene).overlaps > told.overlaps


def test_a_vehicle_takes_the_sooner_slot_that_the_unit_tells_of(tmp_path, monkeypatch, answers):
    """A slow lorry books the junction, and then its trip ends early."""
    routes = """<vType id="slow" vClass="trailer" maxSpeed="1.5"/>
        <trip id="lorry" type="slow" depart="0" departPos="-25" from="from-east" to="to-west"/>
        <trip id="car" depart="10" departPos="-140" from="from-north" to="to-south"/>"""
    step, outcomes = Drivers.step, []

    def end_early(drivers, now_ms):
        if now_ms == 14_000:
            libsumo.vehicle.setRoute("lorry", ["from-east"])
        step(drivers, now_ms)

    monkeypatch.setattr(Drivers, "step", end_early)
    summary = go(
        tmp_path,
        options=Options(on_outcome=outcomes.append),
        scene={"routes": routes},
        window_ms=500,
    )
    assert_safe(summary, tmp_path, at_least=1)
    (offer,) = (answer for _, answer in answers if answer.sooner is not None)
    assert summary.asked_again == {"sooner": 1}
    assert outcomes[-1].start_ms < offer.start - 3000
