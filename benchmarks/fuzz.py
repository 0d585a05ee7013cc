"""Fuzz every parser, under caps on time and memory. Only a refusal or a rejection may come out.

Sound inputs are changed as bytes, as text and as values, and what a parser takes is then used. The
fuzzer is not guided by coverage, and needs Linux. `pytest tests/fuzz` runs a 25th of the cases.
RSU_FUZZ_SEED picks other cases. The smallest input for each fault is kept in a temporary folder.
"""

import os
import tempfile
from pathlib import Path

from benchmarks.support.figures import Figures
from tests.fuzz.engine import CPU_CAP_S, MEMORY_CAP_BYTES, fuzz
from tests.fuzz.targets import TARGETS


def main() -> None:
    with Figures(__doc__) as figures:
        seed = int(os.environ.get("RSU_FUZZ_SEED", "1"))
        caps = f"{CPU_CAP_S:g} s of CPU and {MEMORY_CAP_BYTES >> 20} MB"
        figures.show(f"seed {seed}; caps on each input", caps)
        for reference, short_run in TARGETS.items():
            name = reference.partition(":")[2]
            found = fuzz(reference, cases=short_run * (1 if figures.quick else 25), seed=seed)
            label = f"{name}: faults ({found.taken:,} taken, {found.refused:,} refused)"
            figures.expect_none(label, len(found.faults))
            for fault, data in found.faults.items():
                path = Path(tempfile.mkdtemp(prefix="rsu-fuzz-")) / name
                path.write_bytes(data)
                figures.show(f"  {fault} ", str(path))


if __name__ == "__main__":
    main()
