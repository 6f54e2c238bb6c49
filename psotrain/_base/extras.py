"""Optional dependencies, imported when they are used."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that provides it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {error.name or module}, from psotrain's {extra!r} extra. "
            f'Install it with: pip install "psotrain[{extra}]"'
        ) from error
