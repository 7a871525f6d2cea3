"""What the figures were measured on."""

import os
import platform
import re
import subprocess
from pathlib import Path


def postgres_choice() -> str:
    """The harness starts the same PostgreSQL as the tests."""
    return os.environ.get("PG_TIDE_TEST_POSTGRES", "default")


def field(path: str, name: str) -> str | None:
    found = re.search(rf"^{name}\s*:\s*(.+)$", Path(path).read_text(), re.MULTILINE)
    return found[1] if found else None


def describe(postgres_bin: Path) -> str:
    processor = field("/proc/cpuinfo", "model name") or platform.machine()
    if "hypervisor" in (field("/proc/cpuinfo", "flags") or ""):
        processor += ", virtual"
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    kernel = ".".join(platform.release().split(".")[:2])
    congestion = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    postgres = subprocess.check_output([postgres_bin / "postgres", "--version"], text=True).split()[2]
    return (
        f"{len(os.sched_getaffinity(0))} cores ({processor}), {gibibytes:.0f} GiB, "
        f"Linux {kernel} (TCP {congestion}), PostgreSQL {postgres}"
    )
