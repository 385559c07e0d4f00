"""python -m softq_torch.export run=RUN_DIR to=policy.onnx"""

import json
from typing import Annotated

from annotated_types import Ge, Le

from softq_torch.launch.arguments import Arguments, OutputPath, require_suffix, run_command
from softq_torch.policies.legend import legend_of
from softq_torch.policies.onnx_export import OPSET, export_onnx
from softq_torch.policies.policy import restore_agent
from softq_torch.runs.checkpoints import read_checkpoint


class ExportArguments(Arguments):
    """Write a trained policy as ONNX: python -m softq_torch.export run=RUN_DIR to=policy.onnx"""

    run: str
    """A run's folder, or a checkpoint file."""
    to: OutputPath
    """The .onnx file to write."""
    opset: Annotated[int, Ge(18), Le(23)] = OPSET
    """The version of ONNX's operators. A lower one suits an older runtime."""


def export(arguments: ExportArguments) -> None:
    require_suffix("to", arguments.to, ".onnx")
    agent = restore_agent(read_checkpoint(arguments.run)["policy"])
    inputs, outputs = export_onnx(agent, arguments.to, arguments.opset)
    print(f"Wrote {arguments.to}. Inputs: {', '.join(inputs)}. Outputs: {', '.join(outputs)}.")
    for name, words in legend_of(agent.observations, agent.actions).items():
        print(f"{name}, numbered from 0: {json.dumps(words, ensure_ascii=False)}")


if __name__ == "__main__":
    run_command(ExportArguments, export)
