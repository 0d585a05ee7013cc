"""Brokers with every kind of listener, on loopback and in folders of their own."""

import contextlib
import os
import signal
import subprocess
import threading
from pathlib import Path

from rsu.brokers import certificates
from rsu.brokers.local import LOOPBACK, Broker, free_port, shipped
from tests.support import missing, need_tool

# Debian's /usr/sbin/rabbitmq-server is a wrapper that insists on the system's user and folders.
RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")


def free_ports(count):
    ports = set()
    while len(ports) < count:
        ports.add(free_port())
    return list(ports)


def write_certificates(folder):
    authority = certificates.new_authority()
    server = certificates.for_server(authority, [LOOPBACK])
    texts = {"ca.crt": authority.certificate, "crt": server.certificate, "key": server.key}
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder / "crt", folder / "key"


@contextlib.contextmanager
def mosquitto(folder):
    """Each of these yields its URLs by scheme. `folder` gets the authority's ca.crt."""
    need_tool("mosquitto")
    (crt, key), (tcp, ws, wss) = write_certificates(folder), free_ports(3)
    config = shipped("mosquitto.conf").replace("1883", str(tcp)) + "user root\n"
    for port in (ws, wss):
        config += f"listener {port} {LOOPBACK}\nprotocol websockets\nsocket_domain ipv4\n"
    with Broker("mosquitto", f"{config}certfile {crt}\nkeyfile {key}\n", port=tcp, url=""):
        yield _urls(mqtt=tcp, ws=ws, wss=wss)


@contextlib.contextmanager
def embedded(folder):
    tcp, ws = free_ports(2)
    config = shipped("nats.conf").replace("1883", str(tcp))
    config += f'websocket {{ listen: "{LOOPBACK}:{ws}", no_tls: true }}\n'
    with Broker("embedded", config, port=tcp, url=""):
        yield _urls(mqtt=tcp, ws=ws)


@contextlib.contextmanager
def rabbitmq(folder):
    if not RABBITMQ.exists():
        missing("rabbitmq-server")
    tcp, ws, names, cluster = free_ports(4)
    (folder / "plugins").write_text("[rabbitmq_mqtt, rabbitmq_web_mqtt].")
    (folder / "rabbitmq.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = {LOOPBACK}:{tcp}\n"
        f"web_mqtt.tcp.ip = {LOOPBACK}\nweb_mqtt.tcp.port = {ws}\n"
        f"distribution.listener.interface = {LOOPBACK}\n"
    )
    environment = os.environ | {
        "HOME": str(folder),
        "ERL_EPMD_ADDRESS": LOOPBACK,
        "ERL_EPMD_PORT": str(names),
        "ERL_AFLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_NODENAME": "test@localhost",
        "RABBITMQ_DIST_PORT": str(cluster),
        "RABBITMQ_CONF_ENV_FILE": str(folder / "none"),
        "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(folder / "none.config"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(folder / "data"),
        "RABBITMQ_LOG_BASE": str(folder),
        "RABBITMQ_LOGS": "-",
    }
    options = {"env": environment, "cwd": folder}
    with _running([need_tool("epmd")], **options), _running([RABBITMQ], **options) as server:
        lines = []
        for line in server.stdout:
            lines.append(line)
            if "Server startup complete" in line:
                break
        else:
            raise AssertionError("".join(lines))
        threading.Thread(target=server.stdout.read, daemon=True).start()
        yield {"mqtt": f"mqtt://{LOOPBACK}:{tcp}", "ws": f"ws://{LOOPBACK}:{ws}/ws"}


@contextlib.contextmanager
def _running(command, **options):
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, start_new_session=True, **output, **options) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def _urls(**ports):
    return {scheme: f"{scheme}://{LOOPBACK}:{port}" for scheme, port in ports.items()}
