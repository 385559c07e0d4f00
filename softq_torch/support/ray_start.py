"""Joining a Ray cluster, or starting Ray on this machine's loopback."""

import os
import signal
import threading
from typing import Any
from unittest.mock import patch

from softq_torch.errors import UserError, import_extra


def started_ray(purpose: str, address_key: str, **settings: Any) -> tuple[Any, bool]:
    """Return the module, and whether this call connected it. ``settings`` go to ``ray.init``."""
    is_local = settings["address"] == "local"
    # Ray reads these when it is imported, and its processes inherit them.
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ.setdefault("RAY_DEDUP_LOGS", "0")  # workers' lines differ in little but numbers
    if is_local:
        # On Linux too, this is the switch that binds Ray to loopback. Without it, Ray swaps
        # 127.0.0.1 for the address from which it can reach a public DNS server.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    ray = import_extra("ray", "ray", purpose)
    if ray.is_initialized():
        return ray, False
    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        if is_local:
            # With the dashboard and the statistics off, this server's one remaining act is to
            # ask the clouds' metadata addresses where it runs. No setting prevents that.
            with (
                patch("ray._private.node.Node.start_api_server"),
                # The switch above came too late if the caller had imported Ray.
                patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
            ):
                ray.init(**settings, include_dashboard=False)
        else:
            ray.init(**settings)
    except Exception as error:  # Ray raises a bare one when a busy machine makes it time out
        raise UserError(
            f"Ray did not start with {address_key}={settings['address']}. "
            f"Check the address, or try again when the machine is less busy. Ray says: {error}"
        ) from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)  # Ray's would exit before a run had saved
    return ray, True
