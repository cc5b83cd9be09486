"""Each compiled kernel is mapped into memory, and XLA aborts at Linux's limit of 65,530 maps."""

from pathlib import Path

import jax


def make_room_for_programs() -> None:
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
