"""The train command's side of Hydra."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from softq_torch.config.files import CONF_DIR, install_file_source
from softq_torch.config.overrides import explaining_hydra_errors, prepare
from softq_torch.errors import UserError
from softq_torch.runs.folder import unwritable


def run_hydra(run_job: Callable[[DictConfig], float | None]) -> None:
    """Compose the command line's config, and call ``run_job`` with it or sweep."""
    install_file_source()
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(sys.argv))
    if not sweeping:
        _refuse_sweep_keys(sys.argv[1:])
    # A comma in the sweep's own folder is no list of values.
    arguments = [prepare([a])[0] if a.startswith("hydra.sweep.dir=") else a for a in sys.argv[1:]]
    sys.argv[1:] = prepare(arguments, sweeping)
    # Hydra would print every exception itself; we tell a user's mistakes from faults.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    refusals: list[UserError] = []

    def single_run(composed: DictConfig) -> None:
        try:
            run_job(composed)
        except UserError as error:  # held back, or Hydra would put a line of its own above it
            refusals.append(error)

    with explaining_hydra_errors(sys.argv[1:]):
        hydra.main(str(CONF_DIR), "config", version_base="1.3")(
            run_job if sweeping else single_run
        )()
    if refusals:
        raise refusals[0]


def _refuse_sweep_keys(arguments: Sequence[str]) -> None:
    """Hydra would ignore them, and train once on this machine."""
    if any(argument.startswith("-") for argument in arguments):  # as in --cfg hydra
        return
    for argument in arguments:
        if re.match(r"\+*hydra[./](launcher|sweep)", argument):
            raise UserError(f"{argument} is for a sweep: add -m, or drop it.")


class LeaveNoEmptyFolder(Callback):
    """Hydra makes the run's folder before we can check the config, and also for ``resume=DIR``."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        path = Path(str(config.hydra.run.dir)).absolute()
        try:
            self._made = [folder for folder in (path, *path.parents) if not folder.exists()]
            if config.get("resume") in (None, "auto"):
                path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SystemExit(f"Error: {unwritable(path, error)}") from None  # Hydra swallows others

    def on_run_end(self, config: DictConfig, **kwargs: Any) -> None:
        with suppress(OSError):
            for folder in self._made:
                folder.rmdir()
