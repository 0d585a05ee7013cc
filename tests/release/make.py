"""Write a release's folder: `PYTHONPATH=CHECKOUT python tests/release/make.py`.

The release in CHECKOUT writes every file. It needs Mosquitto, and the extras `dev` and `v2x`.
Commit the folder, which the tests find by themselves, and never edit an earlier one. A new public
module goes in `MODULES` in `surface.py`.

Two things differ from what the release wrote, both in the broker set-up: the path and user in
`mosquitto.conf`, and the certificates' dates, so that they never expire. Its keys are throwaway
ones. The state is on a made-up clock and boot, as a unit takes grants back only on their own boot.
"""

import base64
import datetime
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir
from pathlib import Path

import msgspec
import surface
import uses
from cryptography import x509
from cryptography.hazmat.primitives import serialization

import rsu as release
from rsu.files import load_layout, read_config, save_layout
from rsu.gateway.lanes import load_lanes, save_lanes
from rsu.scheduling import POLICIES
from tests.fixtures import unpack
from tests.support import RSU, rsu

HERE = Path(__file__).resolve().parent
CHECKOUT = Path(release.__file__).resolve().parent.parent
RUNS = {
    **{policy: f"--policy {policy} --rate 1500" for policy in POLICIES},
    **{f"{p}-lanes": f"--policy {p} --layout four-way --rate 3000" for p in POLICIES},
    "strategic": "--rate 1500 --strategic 0.5",
    "loss": "--layout four-way --rate 2000 --loss 0.2",
    "zones": "--config config.toml --rate 1500",
}
KEYS_NOTE = """\
The keys and passwords here are throwaway test data. They are public, and have never guarded
anything. Do not use them: `rsu broker init` makes your own.
"""


def git(*arguments):
    return subprocess.check_output(["git", "-C", CHECKOUT, *arguments], text=True).strip()


def open_broker():
    return uses.running(*RSU, "broker", "--port", 0, until=r"mqtt://[\d.:]+")


def keep(name, value):
    Path(name).write_text(dumped(value) + "\n")


def dumped(value, indent=""):
    """JSON in which a small thing takes one line."""
    text = json.dumps(value)
    if len(text) <= 160 or not isinstance(value, dict):
        return text
    inner = f"{indent} "
    lines = [f"{inner}{json.dumps(key)}: {dumped(item, inner)}" for key, item in value.items()]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def write_settings(url):
    save_layout(load_layout(str(HERE / "inputs" / "layout.toml")), Path("layout.toml"))
    save_lanes(load_lanes(HERE / "inputs" / "lanes.toml"), Path("lanes.toml"))
    shutil.copy(HERE / "inputs" / "config.toml", ".")
    layout = load_layout("layout.toml")
    return {
        "config": read_config(Path("config.toml")) | {"layout": "layout.toml"},
        "layout": {"content": msgspec.to_builtins(layout), "digest": layout.digest()},
        "lanes": uses.movements(url, Path("lanes.toml")),
    }


def write_state(url):
    """A used slot, two grants, and a vehicle each that is pending, rejected and released."""
    later_ms = uses.BEGAN_MS + 900_000
    with uses.staged_unit(url, uses.BEGAN_MS, "--state", "state") as (client, _):
        used = uses.ask(client, "used", "north-straight", uses.now_of(client), decide_by=0)
        while uses.now_of(client) <= used["start"]:
            pass
        uses.say(client, "used", {"seq": 2, "type": "done"})
        uses.ask(client, "first", "south-straight", later_ms)
        second = {"seq": 1, "movement": "west-straight", "desired": later_ms, "decide_by": 0}
        uses.say(client, "second", json.dumps(second))
        uses.ask(client, "refused", "nowhere", later_ms)
        uses.ask(client, "gone", "east-left", later_ms)
        uses.say(client, "gone", {"seq": 2, "type": "cancel"})
        uses.ask(client, "waiting", "north-straight", later_ms + 900_000)
        vehicles = ("used", "first", "second", "refused", "gone", "waiting")
        answers = {v: uses.say(client, v, {"seq": 0, "type": "cancel"}) for v in vehicles}
    before = {"used slot": used, "answers": answers}
    copy = shutil.copytree("state", "restarted")
    # To a copy of the state, the claim that is left on the first broker is another unit's.
    with open_broker() as other:
        restarted = uses.restart(other[0], copy, before, "--record", "logs/restart.log")
    shutil.rmtree(copy)
    return before | restarted


def write_logs():
    for name, flags in RUNS.items():
        log = f"logs/{name}.log{'.gz' * (name == 'loss')}"
        rsu("simulate", *flags.split(), "--count", 12, "--seed", 1, "--record", log)
    for suffix in ("jsonl", "mcap"):
        rsu("replay", "logs/restart.log", "--export", f"export.{suffix}")
    logs = sorted(Path("logs").iterdir())
    for log in logs:
        rsu("replay", log, "--export", "screened.jsonl")
        screen(log, uses.rows(Path("screened.jsonl")))
        Path("screened.jsonl").unlink()
    return {log.name: uses.replayed(log) for log in logs}


def screen(log, rows):
    """Refuse a run in which a grant is given up or missed, since those rules may yet be mended."""
    held = {}
    for row in rows:
        body, grant = unpack(base64.b64decode(row["payload_base64"])), held.get(row["vehicle"])
        if row["kind"] == "allocation" and body["status"] == "granted":
            held[row["vehicle"]] = body
        elif row["kind"] == "report" and grant and body["seq"] > grant["seq"]:
            assert body.get("type") == "done" and row["time_ms"] >= grant["start"], (log, row)
        elif row["kind"] == "report" and not grant and "lanes" in log.name:
            assert body.get("type") != "cancel", (log, row)


def write_sweep():
    for flags in uses.SWEEPS:
        rsu("sweep", *flags, "--out", "swept")
        shutil.copy("swept/runs.csv", f"sweep/{flags[1]}.csv")
    shutil.copy("swept/journal.jsonl", "sweep")
    shutil.rmtree("swept")


def write_broker():
    folder = Path("broker")
    rsu("broker", "init", folder, "--client-certs")
    rsu("broker", "add-vehicle", folder, "ann", "bob")
    rsu("broker", "add-account", folder, "far", "--role", "bridge", "--intersection", "x")
    config = (folder / "mosquitto.conf").read_text()
    config = config.replace(str(folder.resolve()), uses.BROKER_FOLDER)
    (folder / "mosquitto.conf").write_text(re.sub(r"(?m)^user .*", "user mosquitto", config))
    (folder / "README").write_text(KEYS_NOTE)
    signer = serialization.load_pem_private_key((folder / "ca.key").read_bytes(), None)
    for path in folder.rglob("*.crt"):
        path.write_bytes(timeless(x509.load_pem_x509_certificate(path.read_bytes()), signer))


def timeless(old, signer):
    """The same certificate but for its dates, which would one day fail the tests."""
    dates = datetime.datetime(2000, 1, 1), datetime.datetime(9999, 12, 31)
    draft = x509.CertificateBuilder(
        old.issuer, old.subject, old.public_key(), old.serial_number, *dates, list(old.extensions)
    )
    return draft.sign(signer, old.signature_hash_algorithm).public_bytes(serialization.Encoding.PEM)


def refuse_traces():
    traces = [Path.cwd(), CHECKOUT, HERE, f"{Path.home()}/", f'"{socket.gethostname()}']
    for path in filter(Path.is_file, Path().rglob("*")):
        for trace in map(str, traces):
            assert trace.encode() not in path.read_bytes(), f"{path} holds {trace}"


def main():
    folder = HERE / git("rev-parse", "--short=7", "HEAD")
    if git("status", "--porcelain", "rsu", "vehicle_agents", "broker_config"):
        sys.exit(f"{CHECKOUT} has changes that are not committed")
    if folder.exists():
        sys.exit(f"{folder} exists, and a release's folder is never written again")
    os.environ["PYTHONPATH"] = str(CHECKOUT)
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    with tempfile.TemporaryDirectory() as draft, chdir(draft), open_broker() as broker:
        Path("logs").mkdir()
        Path("sweep").mkdir()
        keep("surface.json", surface.surface())
        results = {"version": project["version"]} | write_settings(broker[0])
        results["state"] = write_state(broker[0])
        results["logs"] = write_logs()
        results["export"] = uses.replayed("export.jsonl")
        results["routes"] = uses.routes("logs/restart.log")
        keep("results.json", results)
        write_sweep()
        write_broker()
        refuse_traces()
        shutil.copytree(draft, folder)
    print(f"Wrote {folder}")


if __name__ == "__main__":
    main()
