"""Saving the manual's figures."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from softq_torch.reporting.plots import png_bytes
from softq_torch.support.files import replacing


def save_png(figure: Figure, path: str | os.PathLike[str], dpi: int = 110) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with replacing(Path(path)) as file:
        file.write(png_bytes(figure, dpi))
