"""What all the copies of a run's env have in common, those of evaluation too."""

import logging
from contextlib import ExitStack
from typing import Any

from softq_torch.envs.faults import Faults

log = logging.getLogger(__name__)


class Commons:
    def __init__(self, restarts: int = 0) -> None:
        self.faults = Faults(restarts)
        self.spares: dict[int, Any] = {}  # hosts of copies that were inspected, by their index
        self.resources = ExitStack()
        self.notices: list[str] = []

    def notify(self, notice: str) -> None:
        """Warn now, and again in the run's result."""
        if notice not in self.notices:
            self.notices.append(notice)
            log.warning(notice)

    def close_spares(self) -> None:
        while self.spares:
            host = self.spares.popitem()[1]
            host.close_all([host])

    def close(self) -> None:
        with self.resources:
            self.close_spares()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Commons, ()  # a copy in another process has no part in them
