"""What the user asked for, in plain values."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf
from omegaconf._utils import get_omega_conf_dumper

from softq_torch.compat.retired_keys import RETIRED, drop_retired
from softq_torch.config.files import install_file_source, presets_and_keys
from softq_torch.config.keys import CONF_DIR, known_keys, preset_settings, root_defaults
from softq_torch.config.overrides import CHOICES, explaining_hydra_errors, key_of, prepare
from softq_torch.config.schema import GROUPS, Config
from softq_torch.config.validation import validate
from softq_torch.config.yaml_values import warn_once
from softq_torch.errors import UserError


@dataclass(frozen=True)
class Job:
    values: dict[str, Any]  # the composed config, not yet checked
    overrides: list[str]
    resume: str | None
    run_dir: Path
    hydra_yaml: str
    presets: Sequence[str] = ()
    plans_only: bool = False
    retired: Collection[str] = ()  # the keys that were given, and dropped
    shipped_presets: Sequence[str] = ()  # those that were named, or that the user's files build on
    filed_keys: Collection[str] = ()  # that those files set

    @property
    def given_keys(self) -> set[str]:
        """Those that the user typed, or set in a file."""
        return {*self.keys, *self.filed_keys}

    @classmethod
    def from_hydra(cls, composed: DictConfig, hydra: Any, run_dir: str) -> "Job":
        task = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        values: Any = OmegaConf.to_container(task, resolve=True, throw_on_missing=True)
        resume, plans_only = values.pop("resume", None), values.pop("plan", False)
        if not isinstance(plans_only, bool):
            raise UserError(f"plan={plans_only}: it must be true or false.")
        values["choices"] = {group: hydra.runtime.choices.get(group) for group in CHOICES}
        presets = list(filter(None, [values["choices"]["experiment"]]))
        for override in hydra.overrides.task:  # Hydra does not record a list of options
            if key_of(override) == "experiment":
                value = OverridesParser.create().parse_override(override).value()
                presets = list(map(str, value)) if isinstance(value, list) else presets
        values["choices"]["experiment"] = "+".join(presets) or None
        for key in sorted(retired := drop_retired(values)):
            warn_once(f"{key} no longer has an effect. {RETIRED[key]}")
        folders = [own.path for own in hydra.runtime.config_sources if own.schema == "file"]
        shipped, filed = presets_and_keys(presets, folders)
        return cls(
            values,
            shipped_presets=shipped,
            filed_keys=filed,
            retired=retired,
            presets=presets,
            plans_only=plans_only,
            overrides=list(hydra.overrides.task),
            resume=None if resume is None else str(resume),
            run_dir=Path(run_dir),
            hydra_yaml=yaml.dump(  # OmegaConf.to_yaml would build the whole config again
                {"hydra": OmegaConf.to_container(hydra, enum_to_str=True)},
                Dumper=get_omega_conf_dumper(),
                allow_unicode=True,
                sort_keys=False,
            ),
        )

    @property
    def keys(self) -> set[str]:
        """The keys that the user set."""
        return set(map(key_of, self.overrides)) - {"resume", "plan", *self.retired}

    def config(self) -> Config:
        return validate(self.values, droppable=set(self._inherited_keys()))

    def _inherited_keys(self) -> Iterator[str]:
        experiment = self.values["choices"]["experiment"] or "none"
        adds_up = len(self.presets) > 1
        is_own_file = not (CONF_DIR / "experiment" / f"{experiment}.yaml").is_file()
        for group in GROUPS:
            section = self.values.get(group)
            if not isinstance(section, Mapping):
                continue
            is_ours = str(section.get("_target_")).startswith("softq_torch.")
            if {group, f"{group}._target_"} & self.keys:
                yield from {f"{group}.{name}" for name in section} - self.keys
            elif adds_up and is_ours:  # one preset may tune the option that another replaces
                yield from {f"{group}.{name}" for name in section} & set(known_keys()) - self.keys
            elif is_ours and is_own_file:  # which may replace an option of a preset under it
                settings = {f"{group}.{name}": value for name, value in section.items()}
                tuned = {key for key, value in preset_settings() if settings.get(key, ...) == value}
                yield from tuned - self.keys
            elif not is_ours:  # named in a file
                unset = (k for k, v in section.items() if v in (None, root_defaults(group).get(k)))
                yield from {f"{group}.{name}" for name in unset} - self.keys


def compose_job(
    overrides: Sequence[str],
    config_dir: str | None = None,
    primary: Path = CONF_DIR,
    name: str = "config",
) -> Job:
    """The last three are Hydra's ``--config-dir``, ``--config-path`` and ``--config-name``."""
    prepared = prepare(overrides)
    with explaining_hydra_errors(prepared), _own_hydra(primary):
        if config_dir is not None:
            _search_also(Path(config_dir).absolute())
        composed = compose(name, prepared, return_hydra_config=True)
        return Job.from_hydra(composed, composed.hydra, str(composed.hydra.run.dir))


def _search_also(folder: Path) -> None:
    loader: Any = GlobalHydra.instance().config_loader()
    search_path = loader.get_search_path()
    search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    loader.repository.initialize_sources(search_path)


@contextmanager
def _own_hydra(primary: Path) -> Iterator[None]:
    """The caller may be a Hydra application itself, whose files are not ours to interpret."""
    callers, sources = GlobalHydra.instance().hydra, SourcesRegistry.instance().types
    Plugins.instance()  # its first use registers Hydra's own sources
    callers_source = sources["file"]
    GlobalHydra.instance().clear()
    install_file_source()
    try:
        with initialize_config_dir(str(primary), job_name="train", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra, sources["file"] = callers, callers_source
