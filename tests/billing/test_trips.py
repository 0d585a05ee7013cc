"""What a trip is, and what becomes of bills when more happens than a report and a grant."""

import pytest

from rsu import Settings, Unit
from rsu.billing import Settlement, ledger
from rsu.layout import FOUR_WAY, SINGLE
from tests.billing.support import order, play, say, settled
from vehicle_agents import Impairment, Poisson, Trouble, simulate

SERIAL = Settings(policy="serial", window_ms=0)
# The first puts the second off from 20 s to 22.1 s.
PAIR = [say(0, "a", 1, desired=20_000), say(1000, "b", 1, desired=20_000)]
HARM = 4.41


def bills_of(script, settings=SERIAL, **options):
    bills = settled(settings, script, **options)[1]
    return {name: [(bill.bill, bill.cut) for bill in own] for name, own in bills.items()}


def test_cancel_does_not_start_a_new_trip_but_crossing_does():
    again = [say(2000, "a", 2, type="cancel"), say(3000, "a", 3, desired=40_000)]
    later = [say(50_000, "a", 4, desired=60_000)]
    assert bills_of(PAIR + again + later) == {"a": [(HARM, False), (0, False)], "b": [(0, False)]}


def test_vehicle_that_cancels_for_good_pays_for_whom_it_put_off():
    (bill,) = settled(SERIAL, [*PAIR, say(2000, "a", 2, type="cancel")])[1]["a"]
    assert (bill.bill, bill.start, bill.cost) == (HARM, None, None)


def test_repeats_and_refused_reports_are_no_trips():
    noise = [say(500, "a", 1, desired=20_000), say(600, "c", 1), say(700, "d", 1, desired=10**9)]
    assert bills_of(PAIR + noise) == {"a": [(HARM, False)], "b": [(0, False)]}


@pytest.mark.parametrize("done_within_ms", [0, 500])
def test_done_belongs_to_the_slot_that_the_vehicle_had(done_within_ms):
    """Without the first, the second crosses 2.1 s sooner, and is not overdue for all that."""
    script = [*PAIR, say(22_000, "a", 2, type="done"), say(24_100, "b", 2, type="done")]
    script += [say(22_600, "c", 1, desired=24_200), say(26_200, "c", 2, type="done")]
    settings = Settings(policy="serial", window_ms=0, done_within_ms=done_within_ms)
    assert bills_of(script, settings)["a"] == [(HARM, False)]


def test_done_does_not_withdraw_a_slot_that_would_have_been_later():
    """The first pushes the second early. Its `done` comes before the slot that it wanted."""
    script = [
        say(0, "a", 1, desired=20_000),
        say(1000, "b", 1, earliest=10_000, desired=19_900),
        say(19_000, "b", 2, type="done"),
        say(19_100, "c", 1, desired=20_000),
    ]
    # The third waits until 22.1 s, and would have until 22 s.
    assert bills_of(script)["a"] == [(pytest.approx(4 + 2.1**2 - 2**2), False)]


def test_revision_after_the_slot_that_it_would_have_had_is_left_out():
    script = [*PAIR, say(21_000, "b", 2, desired=23_000, earliest=22_000)]
    assert bills_of(script)["a"] == [(0, False)]


def test_emergency_vehicle_pays_by_the_first_wish_of_whom_it_sent_back():
    script = [
        say(0, "b", 1, desired=20_000),
        say(5000, "help", 1, desired=20_000, emergency=True),
        say(5100, "b", 2, desired=21_000),
    ]
    settings = Settings(policy="serial", window_ms=0, emergency=("help",))
    assert bills_of(script, settings) == {"help": [(HARM, False)], "b": [(0, False)]}


def test_closure_is_nobodys_bill():
    script = [*PAIR, order(2000, 1, action="close"), order(30_000, 2, action="open")]
    for seq, at_ms in enumerate(range(2100, 31_000, 4000), 2):
        wish = max(20_000, at_ms + 900)
        script += [say(at_ms, "a", seq, desired=wish), say(at_ms + 1, "b", seq, desired=wish)]
    assert bills_of(script) == {"a": [(pytest.approx(13.1**2 - 11**2), False)], "b": [(0, False)]}


@pytest.mark.parametrize(
    "trouble", [say(23_000, "b", 2, type="blocked"), order(5000, 1, action="revoke", vehicle="b")]
)
def test_trouble_in_a_slot_that_would_have_been_another_cuts_the_bill(trouble):
    assert bills_of([*PAIR, trouble])["a"] == [(HARM, True)]


def test_timer_that_fired_late_is_late_in_both_runs():
    script = [say(0, "a", 1, desired=60_000, decide_by=0), say(1000, "b", 1, desired=5000)]
    starts, bills = settled(Settings(policy="serial"), script, late_ms=700)
    assert (starts["b"], bills["a"][0].bill) == (5700, 0)


def test_bill_is_cut_at_the_horizon_and_counts_only_what_came_before():
    """Each wants its slot just as the one before should be clear, so no delay ever fades."""
    script = [say(0, "a", 1, desired=19_900)]
    script += [say(5000 + 2100 * n, f"v{n}", 1, desired=21_000 + 2100 * n) for n in range(120)]
    counted = (19_900 + ledger.HORIZON_MS - 5000) // 2100 + 1
    assert bills_of(script)["a"] == [(pytest.approx(counted), True)]


def test_reporting_long_ahead_does_not_outlast_the_horizon():
    script = [say(0, "a", 1, desired=119_000)]
    script += [say(115_000, "a", 2, desired=200_000), say(190_000, "b", 1, desired=200_000)]
    assert bills_of(script)["a"] == [(HARM, False)]


@pytest.mark.parametrize("policy", ["mechanism", "rolling"])
def test_under_overload_few_bills_stay_open_and_each_trip_gets_one(policy):
    settings, most = Settings(policy=policy), []
    unit = Unit(settings, ["x"])
    settlement = Settlement.of(unit)
    unit.taps.append(lambda *_: most.append(len(settlement.ledgers["x"].open)))
    simulate(unit, Poisson(settings, 9000, 70))
    settlement.close()
    assert max(most[len(most) // 2 :]) <= ledger.OPEN_IN_OVERLOAD
    assert len({bill.vehicle for bill in settlement.take_bills()}) == settlement.totals.trips == 70
    assert settlement.totals.cut > 50


def test_bills_do_not_depend_on_how_often_the_time_is_told():
    def bills(every_ms):
        settings = Settings(policy="rolling", seed=4)
        unit, steps = Unit(settings, ["x"]), []
        unit.taps.append(lambda *step: steps.append(step))
        simulate(unit, Poisson(settings, 1200, 40))
        status, settlement, told_ms = unit.announce(0), Settlement(settings, ["x"]), 0
        for step in steps[:-1]:
            while (told_ms := told_ms + every_ms) < step[0]:
                settlement.tap(told_ms, None, status)
            told_ms -= every_ms
            settlement.tap(*step)
        settlement.close()
        return sorted(settlement.take_bills(), key=lambda bill: bill.reported)

    assert bills(700) == bills(10**9)


@pytest.mark.parametrize(
    ("policy", "layout", "rate"), [("rolling", FOUR_WAY, 1200), ("serial", SINGLE, 9000)]
)
def test_settlement_that_is_saved_and_restored_gives_the_same_bills(policy, layout, rate):
    settings = Settings(policy=policy, layout=layout, emergency=("*",), done_within_ms=3000)
    unit, steps = Unit(settings, ["x"]), []
    whole = Settlement.of(unit)
    unit.taps.append(lambda *step: steps.append(step))
    simulate(unit, Poisson(settings, rate, 20), trouble=Trouble(emergencies=0.1, stalls=0.1))
    whole.close()
    bills, settlement = [], Settlement(settings, ["x"])
    for number, step in enumerate(steps):
        settlement.tap(*step)
        if number % 11 == 0 and (saved := settlement.take_saved()):
            bills += settlement.take_bills()
            settlement = Settlement(settings, [])
            settlement.restore("x", saved["x"])
    settlement.close()
    assert bills + settlement.take_bills() == whole.take_bills()


def test_dividends_come_out_of_earlier_bills_and_nearly_repay_them():
    settings, bills = Settings(policy="serial", seed=1), []
    totals = simulate(
        Unit(settings, ["x"]),
        Poisson(settings, 600, 600),
        settle=True,
        on_billed=lambda outcome, own: bills.extend(own),
    ).bills
    assert totals.dividends == pytest.approx(sum(bill.dividend for bill in bills))
    assert 0.85 * totals.billed < totals.dividends <= totals.billed
    assert min(bills, key=lambda bill: bill.reported).dividend == 0


def test_restart_that_loses_nothing_keeps_bills_open_and_a_reboot_cuts_them():
    for same_clock in (True, False):
        unit = Unit(SERIAL, ["x"])
        settlement = Settlement.of(unit)
        unit.receive(PAIR[0][1], 0)
        unit = Unit(SERIAL, ["x"], records=unit.records() * same_clock)
        settlement.restart(unit, same_clock=same_clock)
        unit.taps.append(settlement.tap)
        play(unit, PAIR[1:])
        settlement.close()
        first = next(bill for bill in settlement.take_bills() if bill.vehicle == "a")
        assert (first.bill, first.cut) == ((HARM, False) if same_clock else (0, True))


@pytest.mark.parametrize(("policy", "seed"), [("mechanism", 0), ("vcg", 1), ("rolling", 2)])
def test_in_all_trouble_at_once_each_vehicle_is_billed_and_the_run_is_unchanged(policy, seed):
    settings = Settings(policy=policy, layout=FOUR_WAY, seed=seed, emergency=("*",))
    trouble = Trouble(
        clock_error_ms=300,
        stalls=0.05,
        late=0.05,
        emergencies=0.05,
        restart_every_s=40,
        reboots=0.3,
    )
    link = Impairment(loss=0.1, delay_ms=30, jitter_ms=100)
    plain, billed, trips = [], [], list(Poisson(settings, 1200, 40))
    options = {"trouble": trouble, "impairment": link}
    simulate(Unit(settings, ["x"]), trips, on_outcome=lambda _, o: plain.append(o), **options)
    results = simulate(
        Unit(settings, ["x"]), trips, settle=True, on_billed=lambda *o: billed.append(o), **options
    )
    assert sorted(plain) == sorted(outcome._replace(payment=None) for outcome, _ in billed)
    assert all(bills for outcome, bills in billed if outcome.start_ms is not None)
    assert sum(len(bills) for _, bills in billed) == results.bills.trips


def test_fork_shares_nothing_that_changes():
    settings = Settings(layout=FOUR_WAY, done_within_ms=1000)
    unit = Unit(settings, ["x"], journal=True)
    names = list(FOUR_WAY.movements)
    for n in range(6):
        unit.receive(say(0, f"v{n}", 1, desired=9000, movement=names[n], decide_by=n)[1], 0)
    unit.receive(order(0, 1, action="revoke")[1], 0)

    context = unit.book("x").context
    fixed = {id(unit.policy), id(context.separation), id(context.heads)}

    def changeable(value, found):
        if id(value) in fixed or id(value) in found:
            return found
        inner = []
        if isinstance(value, dict | list | set):
            inner = list(value.values() if isinstance(value, dict) else value)
        elif type(value).__module__.startswith("rsu.") and not isinstance(value, tuple):
            if getattr(getattr(value, "__struct_config__", None), "frozen", False):
                return found
            inner = [getattr(value, n) for n in getattr(value, "__slots__", None) or vars(value)]
        else:
            return found
        found[id(value)] = value
        for each in inner:
            changeable(each, found)
        return found

    twin = unit.fork()
    ours, theirs = changeable(unit, {}), changeable(twin, {})
    assert len(ours) == len(theirs) > 30
    assert [ours[key] for key in ours.keys() & theirs.keys()] == []
    assert twin.records() == unit.records()
