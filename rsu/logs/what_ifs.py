"""Which what-ifs a user's settings ask for."""

from typing import Any

from rsu.errors import InputError
from rsu.logs.announced import UNKNOWN_LAYOUT
from rsu.logs.log import Log
from rsu.logs.units import WhatIf
from rsu.scheduling import POLICIES, Policy


def what_ifs_for(
    log: Log, changes: dict[str, Any], policy: Policy | None, compare: bool
) -> dict[str, WhatIf]:
    """By label. The first is the one that the user's settings ask for."""
    recorded = log.settings
    others = [
        f"{name} {value.name if name == 'layout' else value}"
        for name, value in changes.items()
        if name != "policy"
    ]
    what_ifs = {}
    # A policy of the user's own, under the recorded name, is there to repeat the run.
    repeats = (
        log.exact and changes == {"policy": recorded.policy} and policy not in POLICIES.values()
    )
    runnable = policy is not None or recorded.policy in POLICIES
    if changes and not repeats and (policy or not compare) and (runnable or log.exact):
        if not runnable:
            raise InputError(needs_own_policy(log))
        label = ", ".join([changes.get("policy", recorded.policy), *others])
        what_ifs[label] = WhatIf(changes, policy)
    elif not (log.exact or compare) and runnable and recorded.layout != UNKNOWN_LAYOUT:
        what_ifs[recorded.policy] = WhatIf()
    for name in POLICIES if compare else ():
        what_ifs.setdefault(", ".join([name, *others]), WhatIf(changes | {"policy": name}))
    return {f"if {label}" if label == "recorded" else label: it for label, it in what_ifs.items()}


def needs_own_policy(log: Log) -> str:
    return (
        f"the log was made under the policy {log.settings.policy[:128]!r}, which is not built in, "
        "and a log never loads code: give it with --policy FILE.py:NAME"
    )
