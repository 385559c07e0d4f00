"""What a grid and tuning have in common: checking jobs, the folder, launching and stopping."""

import logging
import shlex
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from softq_torch.config.job import Job
from softq_torch.config.overrides import key_of, prepare
from softq_torch.envs.stop import ignore_stop_signals, stop_on_signals
from softq_torch.errors import UserError
from softq_torch.launch.devices import usable_cores
from softq_torch.runs.console import printing_messages
from softq_torch.sweeps.job_process import Report, RunJob

log = logging.getLogger(__name__)


class Sweep(Sweeper):
    """A subclass checks its jobs, and then launches them inside :meth:`running`."""

    hydra_context: HydraContext
    config: DictConfig

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self.hydra_context, self.config = hydra_context, config
        self.folder = Path(str(config.hydra.sweep.dir)).absolute()
        self.parallel = not config.hydra.launcher._target_.endswith(".BasicLauncher")
        self._threads = 1
        self._reports: list[Report] = []
        # Unresolved, since some of it has a value only inside a job.
        written: Any = OmegaConf.to_container(config.hydra)
        keys = set(map(key_of, written["overrides"]["hydra"]))
        by_number = written["sweep"]["subdir"] == "${hydra.job.num}"
        self._names_folders = by_number and "hydra.sweep.subdir" not in keys
        if "hydra.run.dir" in keys:
            raise UserError("hydra.run.dir is for a single run. With -m, use hydra.sweep.dir.")

    @property
    def jobs_on_all_cores(self) -> int:
        return max(usable_cores() // self._threads, 1)

    def parse(self, params: Mapping[str, Any] | None, arguments: Sequence[str]) -> list[Override]:
        """Return the config's ``params`` and the command line's overrides, which prevail."""
        in_file = [f"{key}={value}" for key, value in (params or {}).items()]
        written = [*prepare(in_file, sweeping=True), *arguments]
        parser = OverridesParser.create(config_loader=self.hydra_context.config_loader)
        return list({o.key_or_group: o for o in parser.parse_overrides(written)}.values())

    def check(self, jobs: Iterable[Sequence[str]]) -> None:
        """Find a mistyped key or value now, and not when its job's turn comes."""
        for overrides in jobs:
            composed = self.hydra_context.config_loader.load_sweep_config(self.config, [*overrides])
            job = Job.from_hydra(composed, composed.hydra, "")
            if job.resume not in (None, "auto"):
                raise UserError(
                    f"resume={job.resume} is for a single run. To continue a sweep, repeat its "
                    "command with hydra.sweep.dir=ITS_FOLDER resume=auto."
                )
            self._threads = max(self._threads, job.config().threads)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Own the folder, and pass Ctrl-C and SIGTERM on to the jobs, wherever they run."""
        shared = self.folder / ".sweep"
        stop_file = shared / f"stop-{uuid.uuid4().hex}"
        self._make_launcher(RunJob(shared, stop_file, self.parallel))
        with self._own_folder(shared), stop_on_signals(stop_file.touch) as self.stop:
            yield
        if self._holds_runs():
            say(f"Sweep:  {self.folder}")
            say(f"View:   tensorboard --logdir {shlex.quote(str(self.folder))}")
        if self.stop.requested:
            say(f"Resume: {self._resume_command()}")
            raise SystemExit(128 + (self.stop.signal_number or 0))

    def launch(self, jobs: Mapping[str, Sequence[str]], first_number: int = 0) -> list[Report]:
        """Run the jobs, each in a folder of its name unless the user has a scheme for those."""
        assert self.launcher is not None
        batch = [
            [*overrides, f"hydra.sweep.subdir='{name}'"] if self._names_folders else overrides
            for name, overrides in jobs.items()
        ]
        try:
            returns = self.launcher.launch(batch, first_number)
            reports = [result.return_value for result in returns]
        except Exception:
            if not self.stop.requested:
                say(f"The launcher failed. To do what is left: {self._resume_command()}")
                raise
            reports = [Report("interrupted")] * len(jobs)  # the signal also reached the launcher
        self._reports += reports
        return reports

    def _make_launcher(self, run_job: RunJob) -> None:
        slurm = self.config.hydra.launcher._target_.endswith(".SlurmLauncher")
        if slurm and not shutil.which("srun"):
            raise UserError(
                "Slurm's srun is not on PATH. Start the sweep on a login node, "
                "or try it here with hydra/launcher=submitit_local."
            )
        self.launcher = Plugins.instance().instantiate_launcher(
            self.hydra_context, run_job, self.config
        )
        if joblib := getattr(self.launcher, "joblib", None):
            # joblib would hand out long jobs in batches after a few short ones, and would kill all
            # jobs before they had saved if Ctrl-C ended an idle worker.
            joblib.update(batch_size=1, initializer=ignore_stop_signals)
            if joblib["n_jobs"] == 0:
                raise UserError("hydra.launcher.n_jobs=0 would run nothing. -1 uses all cores.")
            if joblib["n_jobs"] == -1:
                joblib["n_jobs"] = self.jobs_on_all_cores

    @contextmanager
    def _own_folder(self, shared: Path) -> Iterator[None]:
        with ExitStack() as held:
            try:
                is_new = not self.folder.exists()
                if self.config.resume != "auto" and self._holds_runs():
                    raise UserError(
                        f"hydra.sweep.dir={self.folder} already holds runs. "
                        "Add resume=auto to do what is unfinished, or choose another folder."
                    )
                shared.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(shared / "lock", timeout=1))
                OmegaConf.save(self.config, self.folder / "multirun.yaml")
            except Timeout:
                raise UserError(
                    f"Another sweep is running in {self.folder}. "
                    "Wait for it, stop it, or choose another hydra.sweep.dir."
                ) from None
            except OSError as error:
                raise UserError(
                    f"hydra.sweep.dir={self.folder} cannot be written: {error.strerror}. "
                    "Choose a folder that you can write to."
                ) from None
            yield
        all_failed = {report.status for report in self._reports} == {"failed"}
        if is_new and all_failed and not self._holds_runs():  # a mistyped env.id, for one
            shutil.rmtree(self.folder, ignore_errors=True)

    def _holds_runs(self) -> bool:
        return any(self.folder.rglob("checkpoints/last.pt"))

    def _resume_command(self) -> str:
        settings = {"hydra.sweep.dir": str(self.folder), "resume": "auto"}
        typed = sys.orig_argv[-len(sys.argv) :][1:]  # sys.argv has been rewritten for Hydra
        kept = [argument for argument in typed if key_of(argument) not in settings]
        added = [f"{key}={value}" for key, value in settings.items()]
        return f"python -m softq_torch.train {shlex.join([*kept, *added])}"


def say(message: str) -> None:
    # Set up for this message alone: a forked job would inherit the handler and print all twice.
    with printing_messages():
        log.info(message)


def describe(report: Report) -> str:
    if report.status == "finished" and report.score is not None:
        return f"finished, return {report.score:.5g}"
    return f"{report.status}. {report.error}" if report.error else report.status
