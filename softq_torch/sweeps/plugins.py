"""Making our sweepers and launcher known to Hydra."""

from collections.abc import Sequence

from hydra.core.plugins import Plugins

from softq_torch.errors import require_extra
from softq_torch.sweeps.grid import GridSweeper
from softq_torch.sweeps.ray_launcher import RayLauncher
from softq_torch.sweeps.tuning import OptunaSweeper

_SUBMITIT = "hydra_plugins.hydra_submitit_launcher", "submitit"
_EXTRAS = {
    "hydra/launcher=joblib": ("hydra_plugins.hydra_joblib_launcher", "joblib"),
    "hydra/launcher=ray": ("ray", "ray"),
    "hydra/launcher=slurm": _SUBMITIT,
    "hydra/launcher=submitit_local": _SUBMITIT,
    "hydra/launcher=submitit_slurm": _SUBMITIT,
    "hydra/sweeper=optuna": ("optuna", "optuna"),
}


def register_plugins() -> None:
    # Hydra takes only names under hydra_plugins. A real package there would be imported, and torch
    # with it, by every other Hydra application in the environment.
    for plugin in GridSweeper, OptunaSweeper, RayLauncher:
        Plugins.instance().class_name_to_class[f"hydra_plugins.softq.{plugin.__name__}"] = plugin


def require_engines(arguments: Sequence[str]) -> None:
    """Without its package, Hydra would say only that there is no such option."""
    for choice in _EXTRAS.keys() & arguments:
        require_extra(*_EXTRAS[choice], choice)
