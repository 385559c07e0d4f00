"""python -m softq_torch.train [OVERRIDES]"""

import gc
import sys

from softq_torch.envs.stop import exit_on_sigterm

if __name__ == "__main__":
    exit_on_sigterm()  # before the imports, which take seconds
    gc.disable()  # they make no garbage, and looking for it takes a fifth of their time

    from softq_torch.config.command_line import run_hydra
    from softq_torch.launch.arguments import exiting_on_user_errors
    from softq_torch.launch.start import run_job
    from softq_torch.sweeps.plugins import register_plugins, require_engines

    gc.freeze()
    gc.enable()
    with exiting_on_user_errors():
        register_plugins()
        require_engines(sys.argv[1:])
        run_hydra(run_job)
