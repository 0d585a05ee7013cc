"""The short seeded run. `python -m benchmarks.fuzz` is the long one."""

import sys

import pytest

from tests.fuzz.targets import TARGETS
from tests.support import need_module

if sys.platform != "linux":
    pytest.skip("the cap on memory needs Linux", allow_module_level=True)

from tests.fuzz.engine import fuzz


@pytest.mark.parametrize("reference", TARGETS, ids=lambda reference: reference.partition(":")[2])
def test_only_refusals_come_out(reference):
    if "gateway" in reference:
        need_module("pycrate_asn1dir")
    # A wider cap than the long run's, so that a slow machine does not fail it.
    found = fuzz(reference, cases=TARGETS[reference], cpu_cap_s=10)
    assert found.faults == {}
    assert found.taken >= TARGETS[reference] // 20, "too few inputs got past the parser"


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("crashes", "ZeroDivisionError at tests/fuzz/faulty.py"),
        ("hangs", "over the cap on time"),
        ("hangs_in_native_code", "the process died"),
        ("hogs", "over the cap on memory"),
        ("dies", "the process died"),
        ("rambles", "a long refusal"),
    ],
)
def test_the_fuzzer_notices_a_fault_and_keeps_its_input(name, fault):
    found = fuzz(f"tests.fuzz.faulty:{name}", cases=1, cpu_cap_s=0.1)
    ((kind, data),) = found.faults.items()
    assert kind.startswith(fault)
    assert data == b"!" if name == "crashes" else b"!" in data
