"""python -m softq_torch.check"""

from softq_torch.launch.arguments import Arguments, run_command
from softq_torch.launch.machine_check import check_machine


class CheckArguments(Arguments):
    """Test this machine's device against its CPU: python -m softq_torch.check"""

    device: str = "auto"
    """cpu, cuda, cuda:N or auto."""
    compile: bool = True
    """false leaves out the compiled updates, whose first build takes most of the time."""


def check(arguments: CheckArguments) -> None:
    if not check_machine(arguments.device, arguments.compile):
        raise SystemExit(1)


if __name__ == "__main__":
    run_command(CheckArguments, check)
