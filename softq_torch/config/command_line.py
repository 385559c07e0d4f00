"""The train command's side of Hydra."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from softq_torch.config.files import install_file_source
from softq_torch.config.job import compose_job
from softq_torch.config.keys import CONF_DIR, known_keys
from softq_torch.config.overrides import explaining_hydra_errors, prepare
from softq_torch.config.suggestions import suggestion
from softq_torch.errors import UserError
from softq_torch.runs.folder import unwritable


def run_hydra(run_job: Callable[[DictConfig], float | None]) -> None:
    """Compose the command line's config, and call ``run_job`` with it or sweep."""
    install_file_source()
    parsed, flags = _parse(sys.argv[1:])
    sweeping = parsed.multirun or "hydra.mode=MULTIRUN" in parsed.overrides
    if not (sweeping or parsed.cfg or parsed.info or parsed.help or parsed.hydra_help):
        _refuse_sweep_keys(parsed.overrides)
    if parsed.cfg in ("job", "all") and not (parsed.multirun or parsed.help):
        _check_config(parsed)
    # A comma in the sweep's own folder is no list of values.
    overrides = [
        prepare([a])[0] if a.startswith("hydra.sweep.dir=") else a for a in parsed.overrides
    ]
    sys.argv[1:] = [*prepare(overrides, sweeping), *flags]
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


def _parse(arguments: Sequence[str]) -> tuple[Namespace, list[str]]:
    """Also return all but the overrides, which Hydra takes only in one unbroken row."""
    parsed, unknown = get_args_parser().parse_known_intermixed_args(arguments)
    if unknown:
        key = unknown[0].lstrip("-").partition("=")[0].replace("-", "_")
        raise UserError(
            f"There is no flag {unknown[0]}. Write a setting as key=value, with no dashes."
            f"{'' if key in known_keys() else suggestion(key)}"
        )
    flags = list(arguments)
    for override in parsed.overrides:
        flags.remove(override)
    if parsed.config_dir is not None and not Path(parsed.config_dir).is_dir():
        raise UserError(
            f"--config-dir {parsed.config_dir} is not a folder. "
            "For DIR/experiment/NAME.yaml, write --config-dir DIR experiment=NAME."
        )
    return parsed, flags


def _check_config(parsed: Namespace) -> None:
    """Hydra would print a config that no run accepts."""
    primary = Path(__file__).parent / (parsed.config_path or CONF_DIR)
    job = compose_job(parsed.overrides, parsed.config_dir, primary, parsed.config_name or "config")
    if job.resume in (None, "auto"):  # otherwise the keys belong to the stored run's config
        job.config()


def _refuse_sweep_keys(arguments: Sequence[str]) -> None:
    """Hydra would ignore them, and train once on this machine."""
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
