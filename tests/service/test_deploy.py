"""The systemd unit is well formed, and its command line serves."""

import re
import shutil
import subprocess
import sys

from tests.support import ROOT, need_tool

UNIT = (ROOT / "deploy" / "rsu@.service").read_text()


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    path = tmp_path / "rsu@test.service"
    path.write_text(UNIT.replace("/opt/rsu/bin/rsu", sys.executable))
    command = [need_tool("systemd-analyze"), "verify", path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert path.name not in done.stderr


def test_its_command_line_serves_on_a_secured_broker(secured_broker, launch, tmp_path):
    login = secured_broker.login("unit")
    shutil.copy(login["cafile"], tmp_path / "ca.crt")
    (tmp_path / "password").write_text(login["password"])
    flags = re.search("^RSU_FLAGS=(.*)", (ROOT / "deploy" / "main-street.env").read_text(), re.M)[1]
    line = re.search("^ExecStart=.*rsu serve(.*)", UNIT.replace("\\\n", ""), re.M)[1]
    line = line.replace("$RSU_FLAGS", re.sub(r"mqtts://\S+", secured_broker.url, flags))
    words = [re.sub("%[Sd]", str(tmp_path), word).replace("%i", "test") for word in line.split()]
    launch(*words).event("serving")
    assert (tmp_path / "rsu" / "test" / "state.sqlite3").is_file()
