import pytest

from rsu.errors import InputError, RunError
from rsu.mqtt.endpoint import Endpoint
from rsu.mqtt.link import Link
from tests.support import rsu


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("mqtt://localhost", "mqtt://localhost:1883"),
        ("mqtts://localhost/", "mqtts://localhost:8883"),
        ("ws://localhost", "ws://localhost:80/mqtt"),
        ("wss://ann:hunter2@localhost/ws", "wss://localhost:443/ws"),
        ("mqtt://[::1]:7", "mqtt://[::1]:7"),
        ("mqtt://ann:hunter2@localhost:7", "mqtt://localhost:7"),
    ],
)
def test_a_url_is_shown_with_its_port_and_no_secret(url, shown):
    endpoint = Endpoint.parse(url)
    assert str(endpoint) == shown
    assert "hunter2" not in repr(endpoint)


@pytest.mark.parametrize(
    "url",
    [
        "ann:hunter2@localhost",
        "http://ann:hunter2@localhost",
        "mqtt://ann:hunter2",
        "mqtt://ann:hunter2/x@localhost",
        "mqtt://ann:12/hunter2@localhost",
        "ws://ann:12/hunter2@localhost",
        "ws://localhost/mqtt?token=hunter2",
        "mqtt://ann:12#hunter2@localhost",
        "mqtt://ann:[hunter2@localhost",
        "mqtt://ann:hunter2@localhost:0",
        "mqtt://ann:hunter2@localhost:65536",
        "mqtt://ann:hunter2@a..b",
        "mqtt://ann:hunter2@",
        "mqtt://:hunter2@localhost",
        "mqtt://ann:hunter2\udcff@localhost",
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError) as refusal:
        Endpoint.parse(url)
    assert "hunter2" not in str(refusal.value)


def test_the_password_is_the_argument_then_the_urls_then_the_environments(monkeypatch):
    monkeypatch.setenv("RSU_PASSWORD", "third")
    assert Endpoint.parse("mqtt://a:second@localhost", password="first").password == "first"
    assert Endpoint.parse("mqtt://a:sec%40nd@localhost").password == "sec@nd"
    assert Endpoint.parse("mqtt://localhost", username="a").password == "third"
    assert Endpoint.parse("mqtt://localhost").password is None


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--username a", "--username needs --broker"),
        ("--broker mqtt://localhost --cafile FILE", "certificates need TLS"),
        ("--broker mqtts://localhost --cafile FILE", "no readable PEM certificate"),
        ("--broker mqtts://localhost --certfile FILE", "not a readable PEM"),
        ("--broker mqtts://localhost --keyfile FILE", "--keyfile needs --certfile"),
        ("--broker mqtt://a@localhost --password-file FILE", "must hold the password alone"),
        ("--broker mqtt://a@localhost --username b", "different users"),
    ],
)
def test_a_flag_that_cannot_be_honoured_is_refused(flags, cause, tmp_path):
    (tmp_path / "FILE").write_text("hunter2\nhunter2\n")
    done = rsu("check-vehicle", *flags.split(), status=2, cwd=tmp_path)
    assert cause in done.stderr
    assert "hunter2" not in done.stderr


@pytest.mark.parametrize("secured_broker", [{"client_certs": True}], indirect=True)
async def test_each_way_of_failing_to_log_in_is_named(secured_broker, broker, monkeypatch):
    monkeypatch.setattr("rsu.mqtt.connection.ANSWER_S", 2)
    url, login = secured_broker.url, secured_broker.login("ann")
    async with Link(Endpoint.parse(url, **login)) as link:
        assert link.connected
    no_tls = {"cafile": None, "certfile": None, "keyfile": None}
    for address, change, cause in [
        (url, {"password": "hunter2"}, "refused the password of 'ann'"),
        (url, {"password": None}, "wants a password"),
        (url, {"username": None, "password": None}, "wants a login"),
        (url, {"cafile": None}, "not trusted .* --cafile"),
        (url, {"certfile": None, "keyfile": None}, "client certificate"),
        (url.replace("mqtts", "mqtt"), no_tls, "use mqtts://"),
        (broker.url.replace("mqtt", "mqtts"), {}, "does it speak TLS"),
    ]:
        with pytest.raises(RunError, match=cause) as failure:
            async with Link(Endpoint.parse(address, **login | change)):
                pass
        assert "hunter2" not in str(failure.value)
        assert login["password"] not in str(failure.value)
