"""The caller's autocast and inference mode, which are meant for the model and not the swarm."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from operator import attrgetter
from typing import NamedTuple

import torch

#: torch builds the name anew each time, which a small swarm's step feels.
_kind_of = cache(attrgetter("type"))


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    kind = _kind_of(device)
    enabled = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if enabled else None


class Modes(NamedTuple):
    autocast: torch.dtype | None = None
    inference: bool = False

    @classmethod
    def present(cls, device: torch.device) -> "Modes":
        return cls(autocast_dtype(device), torch.is_inference_mode_enabled())

    def applied(self, device: torch.device) -> AbstractContextManager[None]:
        return nullcontext() if self == Modes.present(device) else self._switched(device)

    @contextmanager
    def _switched(self, device: torch.device) -> Iterator[None]:
        cast = torch.autocast(device.type, self.autocast, self.autocast is not None)
        same = self.inference == torch.is_inference_mode_enabled()
        with nullcontext() if same else torch.inference_mode(self.inference), cast:
            yield


#: The modes in which the swarm itself works.
ORDINARY = Modes()
