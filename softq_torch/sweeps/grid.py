"""The default sweep: one job for each combination of the values that are given."""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

from softq_torch.config.overrides import key_of
from softq_torch.errors import UserError
from softq_torch.sweeps.sweep import Sweep, describe, say

_LONGEST_NAME = 120


class GridSweeper(Sweep):
    def __init__(self, params: Mapping[str, Any] | None) -> None:
        self._params = params

    def sweep(self, arguments: list[str]) -> None:
        jobs = self._jobs(arguments)
        self.check(jobs.values())
        with self.running():
            say(f"Running {len(jobs)} job{'s' * (len(jobs) > 1)} in {self.folder}")
            reports = self.launch(jobs)
            counts = Counter(report.status for report in reports)
            say(f"\nJobs: {', '.join(f'{count} {status}' for status, count in counts.items())}")
            for name, report in zip(jobs, reports, strict=True):
                say(f"  {name}: {describe(report)}")
        if counts.keys() != {"finished"}:
            raise SystemExit(3 if counts.keys() <= {"finished", "diverged"} else 1)

    def _jobs(self, arguments: list[str]) -> dict[str, list[str]]:
        overrides = self.parse(self._params, arguments)
        for override in overrides:
            if override.is_interval_sweep():
                raise UserError(
                    f"{override.input_line}: a grid cannot cover an interval. "
                    "List the values, or tune with hydra/sweeper=optuna."
                )
        swept = {override.key_or_group for override in overrides if override.is_sweep_override()}
        [combinations] = BasicSweeper.split_arguments(overrides, None)
        if not combinations:
            raise UserError("The sweep has no jobs: one of its ranges or globs is empty.")
        return {folder_name(job, swept | {"seed"}): job for job in combinations}


def folder_name(overrides: Sequence[str], keys: Collection[str]) -> str:
    """Name a job by its settings, so that it finds its folder again when the grid has grown."""
    settings = ",".join(sorted(item.lstrip("+") for item in overrides if key_of(item) in keys))
    name = re.sub(r"[^\w.,=+-]+", "_", settings, flags=re.ASCII)[:_LONGEST_NAME]
    if name != settings:  # other settings may have come to the same name
        name += "-" + hashlib.sha256(settings.encode(errors="replace")).hexdigest()[:8]
    return name or "run"
