"""python -m softq_torch.check"""

from softq_torch.launch.arguments import Arguments, OutputPath, run_command
from softq_torch.launch.machine_check import check_machine
from softq_torch.support.files import replacing


class CheckArguments(Arguments):
    """Test this machine's device against its CPU: python -m softq_torch.check"""

    device: str = "auto"
    """cpu, cuda, cuda:N or auto."""
    compile: bool = True
    """false leaves out the compiled updates, whose first build takes most of the time."""
    speed: bool = False
    """Also time MinAtar, Pong and HalfCheetah beside the CPU, where their extras are installed."""
    to: OutputPath | None = None
    """Also write the results to this file, as they come."""


def check(arguments: CheckArguments) -> None:
    lines = []

    def say(line: str) -> None:
        print(line, flush=True)
        lines.append(f"{line}\n")
        if arguments.to:
            with replacing(arguments.to) as file:
                file.write("".join(lines).encode())

    if not check_machine(arguments.device, arguments.compile, arguments.speed, say):
        raise SystemExit(1)


if __name__ == "__main__":
    run_command(CheckArguments, check)
