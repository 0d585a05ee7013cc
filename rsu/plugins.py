"""Users' own policies and strategies.

Loading one runs its code, so a reference must come from the user's command line or config:
never from a log, a demand file or a message.
"""

import importlib
import importlib.util
import sys
from pathlib import Path

from rsu.errors import InputError
from rsu.scheduling import POLICIES, Policy


def load_object(reference: str) -> object:
    """The object that `FILE.py:NAME` or `MODULE:NAME` refers to."""
    source, _, name = reference.rpartition(":")
    try:
        if source.endswith(".py"):
            spec = importlib.util.spec_from_file_location(
                f"_rsu_plugin_{Path(source).stem}", source
            )
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(source)
        return getattr(module, name)
    except Exception as error:
        raise InputError(f"cannot load {reference!r}: {type(error).__name__}: {error}") from None


def load_policy(reference: str) -> Policy:
    """A built-in policy by name, or the user's `Policy` as `FILE.py:NAME` or `MODULE:NAME`."""
    if reference in POLICIES:
        return POLICIES[reference]
    if ":" not in reference:
        raise InputError(
            f"unknown policy {reference!r}: use {', '.join(POLICIES)}, "
            "or your own as FILE.py:NAME or MODULE:NAME"
        )
    policy = load_object(reference)
    if not isinstance(policy, Policy):
        raise InputError(
            f"{reference!r} is a {type(policy).__name__}, not an rsu.scheduling.Policy"
        )
    if policy.name in POLICIES and policy is not POLICIES[policy.name]:
        raise InputError(f"{reference!r} needs a name of its own: {policy.name!r} is built in")
    return policy
