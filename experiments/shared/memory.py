"""This process's memory, as Linux reports it."""

import re
from pathlib import Path


def megabytes(field: str = "VmHWM") -> float:
    """The peak of resident memory; with "VmRSS", its present size. NaN off Linux."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")
