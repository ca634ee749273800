"""A container's CPU quota, from Linux's control groups."""

from contextlib import suppress
from pathlib import Path, PurePosixPath

# Where each version is mounted, and the files that hold a quota and its period.
_VERSION_1 = [(mount, ("cpu.cfs_quota_us", "cpu.cfs_period_us")) for mount in ("cpu", "cpu,cpuacct")]
_VERSION_2 = [("", ("cpu.max",))]


def cpu_quota(root: Path = Path("/")) -> float | None:
    """How many cores' worth of time this process may use, if that is limited.

    A group is bound by every group above it. Inside a container only its own is mounted, at the top.
    """
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines()]
    except (OSError, ValueError):
        return None
    quotas = []
    for _, controllers, path in (group for group in groups if len(group) == 3):
        places = _VERSION_1 if "cpu" in controllers.split(",") else [] if controllers else _VERSION_2
        own = PurePosixPath(path.lstrip("/"))
        for mount, files in places:
            for folder in (root / "sys/fs/cgroup" / mount / each for each in (own, *own.parents)):
                with suppress(OSError, ValueError, ZeroDivisionError):  # no such group here, or "max"
                    quota, period = " ".join((folder / name).read_text("ascii") for name in files).split()
                    quotas.append(int(quota) / int(period))
    return min((quota for quota in quotas if quota > 0), default=None)
