"""Checkpoint files: safetensors, with the rest of the state as JSON in the header.

docs/checkpoints.md gives the format. Reading one runs no code from it.
"""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

_FORMAT, _VERSION = "psotrain checkpoint", "1"


class Checkpoint:
    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self._partial = self.path.with_name(self.path.name + ".partial")
        self._ours = False
        if self.path.is_dir():
            raise ValueError(f"checkpoint must be the path of a file; {path} is a folder")
        # Fail now, and not after the first hour of training.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._partial.touch()
        self._partial.unlink()

    def save(self, state: dict[str, Any]) -> None:
        """Replace the file in one step, so that a kill at any moment leaves a whole one."""
        tensors: dict[str, Tensor] = {}
        tree = json.dumps(_split(state, "", tensors))
        header = {"format": _FORMAT, "version": _VERSION, "state": tree}
        header["crc32"] = _checksum(tree, tensors)
        with self._partial.open("wb") as file:
            file.write(safetensors.torch.save(tensors, header))
            file.flush()
            os.fsync(file.fileno())
        if not self._ours and self.path.exists():
            self.path.replace(self.path.with_name(self.path.name + ".previous"))
        self._partial.replace(self.path)
        self._ours = True

    def load(self) -> dict[str, Any] | None:
        """The saved state, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            with safetensors.safe_open(self.path, "pt") as file:
                header, names = file.metadata() or {}, file.keys()
                tensors = {name: file.get_tensor(name).clone() for name in names}
        except safetensors.SafetensorError as error:
            raise ValueError(f"{self.path} is damaged or not a checkpoint: {error}") from None
        if header.get("format") != _FORMAT:
            raise ValueError(f"{self.path} is not a psotrain checkpoint")
        if header.get("version") != _VERSION:
            raise ValueError(
                f"{self.path} has checkpoint version {header.get('version')}, and this psotrain "
                f"reads version {_VERSION}; upgrade psotrain"
            )
        if header.get("crc32") != _checksum(header.get("state", ""), tensors):
            raise ValueError(f"{self.path} is damaged: its checksum does not match")
        self._ours = True
        return _join(json.loads(header["state"]), tensors)


def _checksum(tree: str, tensors: dict[str, Tensor]) -> str:
    total = zlib.crc32(tree.encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            total = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, total)
    return str(total)


def _split(node: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    """Move the arrays of a tree into `tensors`, leaving their names in their place."""
    if isinstance(node, Tensor | np.ndarray):
        tensors[name] = torch.as_tensor(node).cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}
    if isinstance(node, dict):
        return {key: _split(item, f"{name}/{key}", tensors) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [_split(item, f"{name}/{index}", tensors) for index, item in enumerate(node)]
    return node


def _join(node: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(node, dict):
        if "$tensor" in node:
            return tensors[node["$tensor"]]
        return {key: _join(item, tensors) for key, item in node.items()}
    return [_join(item, tensors) for item in node] if isinstance(node, list) else node
