"""How much memory a node has."""

import contextlib
import os
from pathlib import Path


def memory_limit(groups: Path = Path("/proc/self/cgroup"), mount: Path = Path("/sys/fs/cgroup")) -> int:
    """This node's memory in bytes, or less if a scheduler or a container has set a limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError, ValueError):
        for line in groups.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with contextlib.suppress(OSError, ValueError):  # The file may be absent, or say "max".
                        limits.append(int((mount / controllers / level.relative_to("/") / name).read_text()))
    return min(limits)
