"""Versioned files of tensors, which are read without running anything."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from softq_torch.errors import UserError
from softq_torch.support.files import FORMAT_VERSION, replacing, when_free

_PRODUCT = "softq_torch"
_SECONDS_FOR_A_WRITER = 0.5


def save(content: dict[str, Any], path: Path) -> None:
    """Store plain values, arrays and tensors, stamped with the format version."""
    with replacing(path) as file:
        torch.save({"format": _PRODUCT, "format_version": FORMAT_VERSION, **_plain(content)}, file)


def load(path: Path, mapped: bool = False) -> dict[str, Any]:
    """Read what :func:`save` wrote, onto the CPU. Arrays come back as tensors.

    With ``mapped``, tensors stay on the disk until they are read. Copy them and let them go:
    while one is alive, Windows can neither replace nor delete the file.
    """
    if not path.is_file():
        raise UserError(
            f"There is no checkpoint at {path}. Give a run's folder or a .pt file in it."
        )
    try:
        when_free(lambda: _require_whole(path), _SECONDS_FOR_A_WRITER)
        with warnings.catch_warnings(action="ignore"):
            content = when_free(
                lambda: torch.load(path, map_location="cpu", weights_only=True, mmap=mapped),
                _SECONDS_FOR_A_WRITER,
            )
    except PermissionError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
    except Exception:  # a damaged archive fails in many ways
        raise UserError(
            f"{path} is truncated, damaged or not a softq_torch checkpoint. "
            "Copy it again from where it was written."
        ) from None
    if not isinstance(content, dict) or content.get("format") != _PRODUCT:
        raise UserError(f"{path} is not a softq_torch checkpoint: another program wrote it.")
    if content["format_version"] > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {content['format_version']}, newer than the "
            f"{FORMAT_VERSION} that this release reads. Upgrade softq_torch."
        )
    return content


def _require_whole(path: Path) -> None:
    """PyTorch writes a checksum for each part of the archive, and never reads one."""
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as part:
                while entry.CRC and part.read(1 << 20):  # 0 if the writer had switched them off
                    pass


def _plain(value: Any) -> Any:
    """Reduce a value to the types that ``weights_only=True`` reads, copying no host array."""
    match value:
        case dict():
            return {key: _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
        case np.ndarray():
            return torch.from_numpy(np.require(value, requirements=["C", "W"]))
        case np.generic():
            return value.item()
        case torch.Tensor():
            return value.detach().cpu()
    return value
