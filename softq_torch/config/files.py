"""Reading config files as people save them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from softq_torch.config.keys import CONF_DIR
from softq_torch.config.schema import GROUPS
from softq_torch.config.yaml_values import read_values, warn_once
from softq_torch.errors import UserError
from softq_torch.support.files import marked_encoding

_SUFFIXES = ".yaml", ".yml"


# Hydra lets a source replace its own only under the same class name.
class FileConfigSource(file_config_source.FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        text = _decoded(path)
        # Hydra would fail on a comment such as "# @author A. Name".
        header = self._get_header_dict(re.sub(r"(?m)^\s*#\s*@(?!package\b).*", "", text))
        is_experiment = config_path.startswith("experiment/")
        if is_experiment and header.get("package") is None:
            header["package"] = "_global_"
        package = header["package"] or config_path.rpartition("/")[0].replace("/", ".")
        try:
            values, choices = read_values(text, path, package.removeprefix("_global_").lstrip("."))
        except yaml.YAMLError as error:
            raise _syntax_error(path, text, error) from None
        if choices or "defaults" in values:
            values["defaults"] = _defaults(values.get("defaults"), choices, path, is_experiment)
        return ConfigResult(self.provider, f"file://{self.path}", OmegaConf.create(values), header)

    def _normalize_file_name(self, filename: str) -> str:  # type: ignore[override]
        if filename.lower().endswith(_SUFFIXES):
            return filename
        names = [filename + suffix for suffix in (*_SUFFIXES, *map(str.upper, _SUFFIXES))]
        found = [name for name in names if Path(self.path, name).is_file()]
        if len({name.lower() for name in found}) > 1:
            warn_once(f"{Path(self.path, found[0])} is read, and not its namesake beside it.")
        return (found or names)[0]


def install_file_source() -> None:
    SourcesRegistry.instance().types["file"] = FileConfigSource


def presets_and_keys(names: Sequence[str], folders: Sequence[str]) -> tuple[list[str], set[str]]:
    """Return the shipped presets among these or beneath them, and the keys that the others set."""
    shipped: list[str] = []
    keys: set[str] = set()
    for name in names:
        sources = (FileConfigSource("", f"file://{folder}") for folder in folders)
        source = next((own for own in sources if own.is_config(f"experiment/{name}")), None)
        if source is None or Path(source.path) == CONF_DIR:
            shipped.append(name)
            continue
        values: Any = OmegaConf.to_container(source.load_config(f"experiment/{name}").config)
        for entry in values.pop("defaults", []):
            if isinstance(entry, dict) and not str(next(iter(entry))).endswith("experiment"):
                keys |= {str(group).rpartition("/")[2] for group in entry}
            elif entry != "_self_":
                base = next(iter(entry.values())) if isinstance(entry, dict) else entry
                more = presets_and_keys([str(base).removeprefix("/experiment/")], folders)
                shipped, keys = shipped + more[0], keys | more[1]
        keys |= set(_dotted(values))
    return shipped, keys


def _dotted(values: Mapping[Any, Any], prefix: str = "") -> Iterator[str]:
    for key, value in values.items():
        yield from (
            _dotted(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [f"{prefix}{key}"]
        )


def _defaults(written: Any, choices: dict[str, Any], path: Path, is_experiment: bool) -> list[Any]:
    """Return Hydra's defaults list, with each choice of an option in the form that it takes."""
    if not isinstance(written, list | None):
        raise UserError(f"{path}: defaults must be a list, of lines such as '- target: retrace'.")
    entries, choices = [], dict(choices)
    for entry in written or []:
        if is_experiment and isinstance(entry, dict) and len(entry) == 1:
            [(name, option)] = entry.items()
            group = str(name).removeprefix("override ").lstrip("/")
            in_subfolder = "/" not in str(name) and (path.parent / group).is_dir()
            if group in GROUPS and not in_subfolder:
                if choices.setdefault(group, option) != option:
                    raise UserError(
                        f"{path} chooses both {group}={option} and {group}={choices[group]}. "
                        "Keep one of them."
                    )
                continue
        entries.append(entry)
    if is_experiment and "experiment" in choices:  # the presets to build on
        presets = choices.pop("experiment")
        entries[:0] = [presets] if isinstance(presets, str) else presets
    return entries + [{f"override /{group}": option} for group, option in choices.items()]


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError as error:
        number = data.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{path}, line {number}: this is not {error.encoding}. Save it as UTF-8."
        ) from None
    if "\0" in text:
        raise UserError(f"{path} seems to be UTF-16 with no byte-order mark. Save it as UTF-8.")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    # YAML forbids tabs as indentation. Unless spaces are used for that too, the meaning is clear.
    if not any(line.lstrip("\t").startswith(" ") and line.strip() for line in lines):
        lines = [line.expandtabs(2) if line.startswith("\t") else line for line in lines]
    for number, line in enumerate(lines, start=1):
        if line.strip() and line.lstrip(" \t")[0].isspace():
            raise UserError(f"{path}, line {number}: indent with plain spaces, not no-break ones.")
    return "\n".join(line.rstrip(" \t") for line in lines)


def _syntax_error(path: Path, text: str, error: yaml.YAMLError) -> UserError:
    mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
    if mark is None:
        return UserError(f"{path} is not valid YAML: {problem}")
    for blank, name in ("\t", "tab"), ("\xa0", "no-break space"):
        if blank in "".join(text.split("\n")[max(mark.line - 1, 0) : mark.line + 1]):
            problem = f"YAML takes no {name} here or just above. Use plain spaces"
    return UserError(f"{path}, line {mark.line + 1}: {problem}.")
