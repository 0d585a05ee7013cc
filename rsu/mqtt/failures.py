"""Why there is no connection, and what to try."""

import ssl

from paho.mqtt.reasoncodes import ReasonCode

from rsu.errors import RunError
from rsu.mqtt.endpoint import Endpoint

_BAD_LOGIN = (134, 135)  # MQTT's reason codes.
_OTHER_NAME = (62, 64)  # OpenSSL's, for a certificate of another host name or address.


class NoConnection(RunError):
    """The broker is away, or hung up. With `refused`, it is there and will not have us."""

    def __init__(self, sentence: str, *, refused: bool = False) -> None:
        super().__init__(sentence)
        self.refused = refused


def cannot_connect(endpoint: Endpoint, cause: object) -> NoConnection:
    """`cause` is an exception, the broker's reason code, or None if it only hung up."""
    refused, hint = False, f"if it speaks TLS, use {'wss' if endpoint.path else 'mqtts'}://"
    if endpoint.tls:
        hint = "does it speak TLS there, and does it want a client certificate (--certfile)?"
    if endpoint.path:
        hint = f"does it take WebSockets on that port and path? And {hint}"
    match cause:
        case ReasonCode(value=code) if code in _BAD_LOGIN:
            refused, why = True, _login_fault(endpoint)
        case ssl.SSLCertVerificationError(verify_code=code) if code in _OTHER_NAME:
            refused, why = True, f"its certificate was not made for the name {endpoint.host}"
        case ssl.SSLCertVerificationError(verify_message=fault):
            why = f"its certificate is not trusted ({fault}); give its authority's with --cafile"
            refused = True
        case TimeoutError():
            why = f"it did not answer as an MQTT broker in time; {hint}"
        case ConnectionRefusedError():
            why = "nothing listens there; is the broker running? `rsu broker` starts one"
        case None | ConnectionError() | ssl.SSLError():
            refused = "ALERT" in str(getattr(cause, "reason", ""))  # OpenSSL's name for the code.
            why = f"it closed the connection; {hint}"
        case _:
            why = str(cause)
    return NoConnection(f"cannot connect to {endpoint}: {why}", refused=refused)


def cannot_subscribe(endpoint: Endpoint, topic: str) -> NoConnection:
    hint = "; NATS, the embedded broker, takes no space in a name" * (" " in topic)
    return NoConnection(f"{endpoint} refused the subscription to {topic}{hint}", refused=True)


def _login_fault(endpoint: Endpoint) -> str:
    if endpoint.username is None:
        return "it wants a login; give --username, and --password-file or RSU_PASSWORD"
    if endpoint.password is None:
        return "it wants a password; give --password-file or set RSU_PASSWORD"
    return f"it refused the password of {endpoint.username!r}, or has no such account"
