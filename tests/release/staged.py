"""`python staged.py UNIX_MS ARGS...` is `rsu ARGS...` on a made-up machine at that time.

A unit takes its grants back only on the boot that made them. Here that boot never ends, and the
state holds nothing of the real machine. Only the standard library is patched.
"""

import socket
import sys
import time
from pathlib import Path

BOOTED_S = 1_799_990_000

offset_s = int(sys.argv.pop(1)) / 1000 - time.monotonic()
read_text = Path.read_text
identity = {"/proc/sys/kernel/random/boot_id": "staged-boot", "/proc/self/timens_offsets": ""}

time.time = lambda: time.monotonic() + offset_s
time.time_ns = lambda: int(time.time() * 1e9)
time.clock_gettime = lambda _: time.time() - BOOTED_S
socket.gethostname = lambda: "staged"
Path.read_text = lambda path, *arguments, **options: (
    identity[str(path)] if str(path) in identity else read_text(path, *arguments, **options)
)

from rsu.cli import main  # noqa: E402

main()
