"""The built-in policies, one module each."""

from rsu.scheduling.policies import fcfs, mechanism, rolling, serial, vcg
from rsu.scheduling.rounds import Policy

POLICIES = {
    policy.name: policy
    for policy in (
        Policy("fcfs", fcfs.plan),
        Policy("mechanism", mechanism.plan),
        Policy("serial", serial.plan, grants_all=True),
        Policy("vcg", vcg.plan, grants_all=True),
        Policy("rolling", rolling.plan, rolls=True),
    )
}

__all__ = ["POLICIES"]
