"""What the user asked for, in plain values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from softq_torch.config.files import CONF_DIR, install_file_source
from softq_torch.config.overrides import CHOICES, explaining_hydra_errors, key_of, prepare
from softq_torch.config.schema import GROUPS, Config
from softq_torch.config.validation import validate


@dataclass(frozen=True)
class Job:
    values: dict[str, Any]  # the composed config, not yet checked
    overrides: list[str]
    resume: str | None
    run_dir: Path
    hydra_yaml: str

    @classmethod
    def from_hydra(cls, composed: DictConfig, hydra: Any, run_dir: str) -> "Job":
        task = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        values: Any = OmegaConf.to_container(task, resolve=True, throw_on_missing=True)
        resume = values.pop("resume", None)
        values["choices"] = {group: hydra.runtime.choices.get(group) for group in CHOICES}
        return cls(
            values,
            overrides=list(hydra.overrides.task),
            resume=None if resume is None else str(resume),
            run_dir=Path(run_dir),
            hydra_yaml=OmegaConf.to_yaml({"hydra": OmegaConf.to_container(hydra)}),
        )

    @property
    def keys(self) -> set[str]:
        """The keys that the user set."""
        return set(map(key_of, self.overrides)) - {"resume"}

    def config(self) -> Config:
        return validate(self.values, droppable=set(self._inherited_keys()))

    def _inherited_keys(self) -> Iterator[str]:
        for group in GROUPS:
            section = self.values.get(group)
            if {group, f"{group}._target_"} & self.keys and isinstance(section, Mapping):
                yield from {f"{group}.{name}" for name in section} - self.keys


def compose_job(overrides: Sequence[str]) -> Job:
    install_file_source()
    prepared = prepare(overrides)
    with explaining_hydra_errors(prepared), _own_hydra():
        composed = compose("config", prepared, return_hydra_config=True)
        return Job.from_hydra(composed, composed.hydra, str(composed.hydra.run.dir))


@contextmanager
def _own_hydra() -> Iterator[None]:
    """The caller may be a Hydra application itself."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF_DIR), job_name="train", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
