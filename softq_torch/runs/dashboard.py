"""TensorBoard's event files. The x axis is environment steps."""

import json
import os
import socket
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from softq_torch.core.value import Agent
from softq_torch.runs.scalar_table import ScalarTable
from softq_torch.support.files import remove, write_failure

FINAL_SCORE = "final/mean_return"
_EVENT_FILES = "events.out.tfevents.*"
# One tag to a chart: TensorBoard colours lines by run, so two tags would look alike.
_CHARTS = {
    "Is it learning?": {
        "Evaluation return": "eval/mean_return",
        "Training return": "train/episode_return",
        "Mean Q": "values/mean_q",
    },
    "If not, why?": {
        "TD error": "loss/td_error",
        "Gradient norm": "loss/gradient_norm",
        "Effective horizon": "traces/effective_horizon",
        "Entropy": "policy/entropy",
        "KL to the prior": "policy/kl_to_prior",
        "Temperature": "policy/tau",
    },
}


class Dashboard:
    """Writes with no background thread, so that a full disk is an error here and now.

    Args:
        folder: The run's folder.
        config: Shown as text and as an HParams entry.
        steps: Where the run starts or resumes.
        kept: The size of each event file when the resumed checkpoint was saved. What was logged
            after that is dropped, since those steps are about to be taken again.
        csv: Whether the scalars also go to ``progress.csv``.
    """

    def __init__(
        self,
        folder: Path,
        config: Mapping[str, Any],
        steps: int,
        kept: Mapping[str, int] | None,
        csv: bool = False,
    ) -> None:
        self._folder = folder
        self._table = ScalarTable(folder / "progress.csv", steps) if csv else None
        self._names = [name for name in kept or () if (folder / name).exists()]
        for file in folder.glob(f"{_EVENT_FILES}.softq") if kept is not None else ():
            if kept and file.name in kept:
                os.truncate(file, min(kept[file.name], file.stat().st_size))
            else:
                remove(file)
        # Readers go through the files in the order of their names.
        name = f"events.out.tfevents.{time.time():.6f}.{socket.gethostname()}.softq"
        self._path = folder / name
        self._records = RecordWriter(self._path.open("wb"))
        self._write(file_version="brain.Event:2")
        # A TensorBoard that is already running has read the dropped steps: this makes it forget.
        self._write(step=steps + 1, session_log=SessionLog(status=SessionLog.START))
        self._show_config(config, steps)  # on resuming too, which can change some keys
        if not self._names:
            self._lay_out_charts(bool(config.get("eval", {}).get("baseline")))
            self._add_hparams(config)
        self._names.append(name)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._write(step=step, summary=Summary(value=entries))
        if self._table:
            self._table.add(values, step)

    def animation(self, tag: str, gif: bytes, size: tuple[int, int], step: int) -> None:
        image = Summary.Image(width=size[0], height=size[1], colorspace=3, encoded_image_string=gif)
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def state_dict(self) -> dict[str, int]:
        return {name: (self._folder / name).stat().st_size for name in self._names}

    def close(self) -> None:
        with suppress(OSError):  # every write was flushed, so a failure has been reported
            self._records.close()

    def _show_config(self, config: Mapping[str, Any], step: int) -> None:
        # Indented, it is a code block whatever it holds, and not Markdown.
        text = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        self._write(step=step, summary=summary.text("config", textwrap.indent(text, "    ")))

    def _lay_out_charts(self, has_baseline: bool) -> None:
        layout = {
            category: {title: ["Multiline", [f"^{tag}$"]] for title, tag in charts.items()}
            for category, charts in _CHARTS.items()
        }
        if has_baseline:
            tags = "^(eval/(mean|baseline)_return|estimate/(baseline_)?mean)$"
            layout = {"Is it better?": {"Beside the baseline": ["Multiline", [tags]]}} | layout
        self._write(summary=summary.custom_scalars(layout))

    def _add_hparams(self, config: Mapping[str, Any]) -> None:
        """Declare no columns: TensorBoard would use one run's for all, and not their union."""
        settings = {key: value for key, value in config.items() if key != "choices"}
        flat = dict(_flattened(config["choices"])) | dict(_flattened(settings))
        # tau may be auto, and TensorBoard cannot filter or sort a column of words and numbers.
        if "tau" in flat:
            flat["tau"] = str(flat["tau"])
        # With an empty id the row is named after the run's folder, wherever that has been moved.
        self._write(summary=hparams.hparams_pb(flat, trial_id=""))

    def _write(self, **fields: Any) -> None:
        try:
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
            self._records.flush()
        except OSError as error:
            raise write_failure(self._path, error) from None


# Adds to the dashboard at each evaluation, given the policy and the step.
Monitor = Callable[[Agent, Dashboard, int], None]


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif key != "_target_" and value is not None:
            plain = isinstance(value, bool | int | float | str)
            yield f"{prefix}{key}", value if plain else json.dumps(value)
