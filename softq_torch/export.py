"""python -m softq_torch.export run=RUN_DIR to=policy.onnx"""

import json
import sys
from typing import Annotated

from annotated_types import Ge, Le

from softq_torch.evaluation.costs import unmet_limits
from softq_torch.exporting.c_file import export_c
from softq_torch.exporting.legend import legend_of
from softq_torch.exporting.onnx import OPSET, export_onnx
from softq_torch.launch.arguments import Arguments, OutputPath, require_suffix, run_command
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import read_checkpoint


class ExportArguments(Arguments):
    """Write a policy as ONNX or C: python -m softq_torch.export run=RUN_DIR to=policy.onnx"""

    run: str
    """A run's folder, or a checkpoint file."""
    to: OutputPath
    """The .onnx or .c file to write."""
    opset: Annotated[int, Ge(18), Le(23)] = OPSET
    """The version of ONNX's operators. A lower one suits an older runtime."""


def export(arguments: ExportArguments) -> None:
    require_suffix("to", arguments.to, ".onnx", ".c")
    checkpoint = read_checkpoint(arguments.run)
    agent = restore_agent(checkpoint["policy"])
    if result := checkpoint.get("training", {}).get("finished_result"):
        for warning in unmet_limits(result):
            print(f"Warning: {warning}", file=sys.stderr)
    if arguments.to.suffix.lower() == ".c":
        declaration = export_c(agent, arguments.to, list(checkpoint.get("input_ranges", ())))
        print(f"Wrote {arguments.to}, whose first comment lists the arrays of: {declaration}")
        return
    inputs, outputs = export_onnx(agent, arguments.to, arguments.opset)
    print(f"Wrote {arguments.to}. Inputs: {', '.join(inputs)}. Outputs: {', '.join(outputs)}.")
    if agent.needs_draws:
        print("Its limits need draws, so give random new uniform numbers from 0 to 1 at each call.")
    for name, words in legend_of(agent.observations, agent.actions).items():
        print(f"{name}, numbered from 0: {json.dumps(words, ensure_ascii=False)}")


if __name__ == "__main__":
    run_command(ExportArguments, export)
