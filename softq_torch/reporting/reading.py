"""Finding the runs under a folder, and reading their small files."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import yaml
from annotated_types import Le, Len
from pydantic import BaseModel, FiniteFloat, ValidationError, model_validator

from softq_torch.envs.recipe import FACTORY_ID
from softq_torch.errors import UserError
from softq_torch.reporting.labels import printable, value_text
from softq_torch.support.files import EXPLANATION, RESULT_VERSION

FACTORY = value_text(FACTORY_ID)
_RESULT, _CONFIG, _OVERRIDES = "result.json", ".hydra/config.yaml", ".hydra/overrides.yaml"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # several times faster, where it is built

Content = TypeVar("Content")


class Score(BaseModel):
    mean: FiniteFloat


class Cost(BaseModel):
    mean: FiniteFloat
    limit: FiniteFloat
    low: FiniteFloat | None = None
    high: FiniteFloat | None = None
    multiplier: FiniteFloat | None = None
    baseline_mean: FiniteFloat | None = None


class FinalScore(Score):
    low: FiniteFloat | None = None
    high: FiniteFloat | None = None
    constraints: dict[str, Cost] = {}


class Evaluation(Score):
    step: FiniteFloat
    train_seconds: FiniteFloat
    baseline: FiniteFloat | None = None


class Verdict(BaseModel):
    sentence: str
    baseline_mean: FiniteFloat | None = None
    constraints: dict[str, Cost] = {}


class Series(BaseModel):
    name: str
    values: list[FiniteFloat]
    words: list[str]


class Answer(BaseModel):
    action: str
    share: FiniteFloat


class Question(BaseModel):
    question: str
    yes: "Question | Answer"
    no: "Question | Answer"


class Explanation(BaseModel):
    format_version: Annotated[int, Le(RESULT_VERSION)]
    step: int
    tree: Question | Answer
    summary: list[str]
    importance: dict[str, FiniteFloat]
    inputs: Annotated[list[Series], Len(1, 2)]
    actions: Annotated[list[Series], Len(1, 3)]

    @model_validator(mode="after")
    def _of_the_same_states(self) -> Self:
        if len({len(series.values) for series in self.inputs + self.actions}) > 1:
            raise ValueError("its series differ in length")
        return self


class Result(BaseModel):
    format_version: Annotated[int, Le(RESULT_VERSION)] = RESULT_VERSION
    status: Literal["finished", "interrupted", "diverged"]
    steps: int
    train_seconds: FiniteFloat
    final_eval: FinalScore | None
    estimate: FinalScore | None = None
    evals: list[Evaluation]
    env_name: str | None = None
    stopped_by_callback: bool = False
    warnings: list[str] = []
    comparison: Verdict | None = None

    @property
    def costs(self) -> dict[str, Cost]:
        return last.constraints if (last := self.final_eval or self.estimate) else {}

    @property
    def score(self) -> float | None:
        """A callback may stop a run between two evaluations."""
        latest = self.evals[-1] if self.stopped_by_callback and self.evals else self.final_eval
        return latest.mean if latest else None


class _Identity(BaseModel):
    """As little of the schema as is needed, so that runs of other releases can be compared."""

    seed: int
    env: dict[str, Any]
    choices: dict[str, str | None]
    log: dict[str, Any] = {}


@dataclass
class Run:
    name: str
    settings: dict[str, str] = field(default_factory=dict)  # by the keys of the command line
    typed: frozenset[str] = frozenset()  # the keys that the user set
    result: Result | None = None
    problem: str | None = None  # why the run is left out of the scores
    group_name: str | None = None  # its log.group
    explanation: Explanation | None = None
    damage: str | None = None  # of that

    @property
    def notes(self) -> list[str]:
        """What a reader should know of its score."""
        if self.result is None:
            return []
        notes = list(map(printable, self.result.warnings))
        notes += [self.damage] if self.damage else []
        if self.result.stopped_by_callback and self.result.evals:
            notes.append(
                f"A callback stopped it at step {self.result.steps:,}. Its score is that of step "
                f"{self.result.evals[-1].step:,.0f}."
            )
        if self.settings.get("env.id") == FACTORY and not self.result.env_name:
            notes.append("It does not say which env fit was given, so its group may mix several.")
        return notes


class _UnreadableError(Exception):
    pass


def read_runs(root: Path) -> list[Run]:
    """Return every run under ``root`` in the order of their paths, the damaged ones too."""
    if not os.path.isdir(root):  # noqa: PTH112, as Path.is_dir raises where this says no
        raise UserError(f"runs={printable(str(root))} is not a folder. Give one that holds runs.")
    runs = list(_find(root))
    if not runs:
        raise UserError(
            f"runs={printable(str(root))} holds no run: no folder in it has a {_RESULT} or a "
            f"{_CONFIG}. Give the folder that training wrote to, such as outputs."
        )
    return sorted(runs, key=lambda run: run.name)


def _find(root: Path) -> Iterator[Run]:
    def name(folder: str) -> str:
        return printable(str(Path(folder).relative_to(root)))

    errors: list[OSError] = []
    seen = set()
    for folder, children, files in os.walk(root, onerror=errors.append, followlinks=True):
        path = Path(folder)
        if (real := path.resolve()) in seen:  # a second link to it, or a loop
            children.clear()
            continue
        seen.add(real)
        children.sort()
        if _RESULT in files or ".hydra" in children or _has_checkpoint(path, children):
            children[:] = [child for child in children if child not in (".hydra", "checkpoints")]
            yield _read_run(path, name(folder))
    for error in errors:
        yield Run(name(error.filename), problem=f"unreadable: {error.strerror}")


def _has_checkpoint(folder: Path, children: list[str]) -> bool:
    return "checkpoints" in children and os.path.lexists(folder / "checkpoints" / "last.pt")


def _read_run(folder: Path, name: str) -> Run:
    run = Run(name)
    with suppress(_UnreadableError):  # they only make labels shorter
        run.typed = _read(folder, _OVERRIDES, _typed_keys)
    try:
        if os.path.lexists(folder / EXPLANATION):
            run.explanation = _read(folder, EXPLANATION, Explanation.model_validate_json)
    except _UnreadableError as error:
        run.damage = f"Its tree is not drawn: {printable(str(error))}"
    try:
        run.settings, run.group_name = _read(folder, _CONFIG, _settings)
        if not os.path.lexists(folder / _RESULT):
            run.problem = f"unfinished: no {_RESULT}, so it is still running or was killed"
            return run
        run.result = _read(folder, _RESULT, lambda text: Result.model_validate(json.loads(text)))
    except _UnreadableError as error:
        run.problem = f"unreadable: {printable(str(error))}"
        return run
    if run.result.status != "finished" and not run.result.stopped_by_callback:
        run.problem = f"{run.result.status}: at step {run.result.steps:,}"
    elif run.result.score is None:
        run.problem = "no score: it ended with no evaluation"
    return run


def _read(folder: Path, name: str, parse: Callable[[bytes], Content]) -> Content:
    try:
        return parse((folder / name).read_bytes())
    except OSError as error:
        raise _UnreadableError(f"{name}: {error.strerror}") from None
    except ValidationError as error:
        first = error.errors()[0]
        if first["loc"] == ("format_version",):
            raise _UnreadableError(f"{name} is of a newer release; upgrade softq_torch") from None
        key = ".".join(map(str, first["loc"]))
        detail = f"{key}: {first['msg']}" if key else "it holds no keys"
        raise _UnreadableError(f"{name}: {detail}") from None
    except (yaml.YAMLError, ValueError, TypeError, RecursionError):
        raise _UnreadableError(f"{name} is truncated or damaged") from None


def _typed_keys(text: bytes) -> frozenset[str]:
    return frozenset(str(item).partition("=")[0].lstrip("+~") for item in yaml.load(text, _LOADER))


def _settings(text: bytes) -> tuple[dict[str, str], str | None]:
    config = yaml.load(text, _LOADER)
    name = _Identity.model_validate(config).log.get("group")
    choices = config.pop("choices")
    settings = dict(_flattened(choices)) | dict(_flattened(config))
    return settings, printable(str(name)) if name else None


def _flattened(section: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        name = prefix + printable(str(key))
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}.")
        else:
            yield name, value_text(value)
