"""Keeping up speed beside other busy processes."""

import os

# Between operations a thread of GNU OpenMP, which torch uses on Linux, spins 300,000 times before
# it sleeps. One that shares its core spins its turn away, and then the next operation waits
# milliseconds for it. See `./run experiment busy_machine`.
_SPINS = 500


def wait_briefly() -> None:
    """Call before torch is imported. The number of threads stays, and so do all results."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))
