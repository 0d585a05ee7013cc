"""`serial` and `vcg` through a real broker, and payments in the files."""

import csv
import time

import pytest

from tests.support import rsu_json

# Vehicle a reports first, and wants to go 0.1 s after b: (start from b's wish in ms, payment).
EXPECTED = {
    "serial": {"a": (100, None), "b": (-2000, None)},
    "vcg": {"a": (1100, 1.0), "b": (-1000, 1.0)},
}


@pytest.mark.parametrize("policy", EXPECTED)
def test_plain_client_gets_its_slot_and_payment(policy, serve, peer):
    serve("--intersection", "x", "--policy", policy, "--window-ms", "60000")
    clients = {name: peer(f"v2i/x/allocation/{name}") for name in "ab"}
    wish = (int(time.time()) + 100) * 1000
    report = {"seq": 1, "earliest": wish - 3000}
    clients["a"].publish("v2i/x/report/a", report | {"desired": wish + 100})
    clients["a"].expect(status="pending")
    clients["b"].publish("v2i/x/report/b", report | {"desired": wish, "decide_by": wish - 100_000})
    grants = {name: client.expect(status="granted") for name, client in clients.items()}
    found = {name: (grant["start"] - wish, grant.get("payment")) for name, grant in grants.items()}
    assert found == EXPECTED[policy]


def test_payments_are_in_the_results_and_the_slots_file(tmp_path):
    (tmp_path / "cars.csv").write_text("earliest,desired\n20,20\n20.1,20.1\n")
    flags = ("--policy=vcg", "--demand=cars.csv", "--slots=slots.csv")
    results = rsu_json("simulate", *flags, cwd=tmp_path)
    slots = csv.DictReader((tmp_path / "slots.csv").read_text().splitlines())
    assert [(s["start_ms"], float(s["payment"])) for s in slots] == [("20000", 4), ("22100", 0)]
    assert results["mean_payment"] == 2
