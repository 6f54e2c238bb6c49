"""Checkpoint files: safetensors, with the rest of the state as JSON in the header.

docs/checkpoints.md gives the format. Reading one runs no code from it.
"""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from psotrain._base.files import check_writable, write_whole

_FORMAT, _VERSION = "psotrain checkpoint", "1"


class Checkpoint:
    def __init__(self, path: str) -> None:
        self.path = Path(path)
        self._ours = False
        if self.path.is_dir():
            raise ValueError(f"checkpoint must be the path of a file; {path} is a folder")
        check_writable(self.path)

    def save(self, state: dict[str, Any]) -> None:
        tensors: dict[str, Tensor] = {}
        tree = json.dumps(_split(state, "", tensors))
        header = {"format": _FORMAT, "version": _VERSION, "state": tree}
        header["crc32"] = _checksum(tree, tensors)
        write_whole(self.path, safetensors.torch.save(tensors, header), not self._ours)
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
