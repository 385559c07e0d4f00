"""Raw results: a line of JSON for each run, in a file for each suite."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).with_name("results")
_COLUMNS = "step", "train_seconds", "mean"

Record = dict[str, Any]


def append(suite: str, name: str, result: Mapping[str, Any], **more: Any) -> None:
    """Keep what the tables need of a result in the shape of ``result.json``."""
    record = {"name": name, **{key: result[key] for key in ("env_id", "seed", "steps")}, **more}
    if "success_rate" in (result.get("final_eval") or {}):
        record["success_rate"] = result["final_eval"]["success_rate"]
    record["train_seconds"] = round(result["train_seconds"], 2)
    record["evals"] = [[round(entry[key], 2) for key in _COLUMNS] for entry in result["evals"]]
    with (RESULTS / f"{suite}.jsonl").open("a") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")


def read(suite: str, **wanted: Any) -> list[Record]:
    path = RESULTS / f"{suite}.jsonl"
    records = map(json.loads, path.read_text().splitlines() if path.exists() else [])
    return [
        record | {"evals": [dict(zip(_COLUMNS, row, strict=True)) for row in record["evals"]]}
        for record in sorted(records, key=lambda record: record["seed"])
        if wanted.items() <= record.items()
    ]


def score(run: Record) -> float:
    """Return the share of successes where the env tells them, and else the final return."""
    return run.get("success_rate", run["evals"][-1]["mean"])
