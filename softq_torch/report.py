"""python -m softq_torch.report runs=DIR to=report.html"""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from softq_torch.launch.arguments import (
    Arguments,
    OutputPath,
    from_yaml,
    require_suffix,
    run_command,
)
from softq_torch.reporting.outputs import write_report
from softq_torch.support.files import expand_home


class ReportArguments(Arguments):
    """Compare the runs under a folder: print their final scores, and write a page with curves."""

    runs: Path
    """The folder to search, at any depth."""
    to: OutputPath = Path("report.html")
    """The page, which needs no other file."""
    csv: OutputPath | None = None
    """Also write the table here."""
    png: OutputPath | None = None
    """Also write the curves here."""
    normalize: Annotated[dict[str, tuple[float, float]], BeforeValidator(from_yaml)] = Field(
        default={}
    )
    """Each env's scores for 0 and 1, as in '{CartPole-v1: [22, 500], ...}'."""


def report(arguments: ReportArguments) -> None:
    require_suffix("to", arguments.to, ".html")
    require_suffix("csv", arguments.csv, ".csv")
    require_suffix("png", arguments.png, ".png")
    write_report(
        expand_home(arguments.runs), arguments.to, arguments.csv, arguments.png, arguments.normalize
    )


if __name__ == "__main__":
    run_command(ReportArguments, report)
