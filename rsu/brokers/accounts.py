"""Accounts at a secured Mosquitto, and the text of its password and ACL files."""

import base64
import hashlib
import re
import secrets
from collections.abc import Mapping
from typing import Literal, get_args

from msgspec import Struct

from rsu.brokers.local import shipped
from rsu.errors import InputError
from rsu.protocol import check_name

Role = Literal[
    "vehicle",
    "unit",
    "observer",
    "fleet",
    "gateway",
    "radio",
    "bridge",
    "operator",
    "signals",
    "detector",
    "lamp",
]
ROLES: tuple[Role, ...] = get_args(Role)

# Narrower than a topic level: a name also stands in a file name, a certificate and both files.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_GATEWAY_PREFIX = "v2x-"
_SPEAK_FOR_OTHERS = ("fleet", "gateway")
_AT_EVERY_INTERSECTION = ("vehicle", "radio", "lamp")
# Mosquitto's own default. The passwords are random, so stretching them further gains nothing.
_HASH_ROUNDS = 101


class Account(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """With no `intersections`, the role holds at all of them."""

    role: Role
    intersections: tuple[str, ...] = ()


def check_account(name: str, account: Account) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name[:80]!r} cannot name an account: use 1 to 64 letters, digits, '.', '_' and '-', "
            "and start with a letter or a digit"
        )
    if name.startswith(_GATEWAY_PREFIX) and account.role == "vehicle":
        raise InputError(f"names that start with {_GATEWAY_PREFIX!r} are the gateway's vehicles")
    if account.intersections and account.role in _AT_EVERY_INTERSECTION:
        raise InputError(f"a {account.role} account cannot be confined with --intersection")
    for intersection in account.intersections:
        check_name(intersection, "intersection")


def password_line(name: str, password: str) -> str:
    """As `mosquitto_passwd` writes it, which would need the password on its command line."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    salt_text, digest_text = (base64.b64encode(part).decode() for part in (salt, digest))
    return f"{name}:$7${_HASH_ROUNDS}${salt_text}${digest_text}"


def acl_text(accounts: Mapping[str, Account]) -> str:
    """The shipped patterns, and for each account that is no vehicle the rules of its role."""
    patterns, *blocks = shipped("secure.acl").split("\nuser ")
    rules_of = {role: rules for role, *rules in (block.strip().split("\n") for block in blocks)}
    vehicles = [name for name, account in accounts.items() if account.role == "vehicle"]
    detectors = [name for name, account in accounts.items() if account.role == "detector"]
    lines = [patterns]
    for name, account in accounts.items():
        if account.role == "vehicle":
            continue
        rules = [
            re.sub("/(operator|detector)$", f"/{name}", rule).replace(
                "v2i/+/", f"v2i/{intersection}/"
            )
            for intersection in account.intersections or ("+",)
            for rule in rules_of[account.role]
        ]
        # The patterns would let it act as a vehicle of its own name.
        rules.append(f"topic deny v2i/+/report/{name}")
        if account.role in _SPEAK_FOR_OTHERS:
            # MQTT cannot match a prefix, so the vehicles that speak for themselves are named.
            rules += [f"topic deny v2i/+/+/{vehicle}" for vehicle in vehicles]
            rules += [f"topic deny v2i/+/detection/{detector}" for detector in detectors]
        lines += [f"user {name}", *dict.fromkeys(rules), ""]
    return "\n".join(lines)
