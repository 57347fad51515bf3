"""What a schedule can do to a service's launcher and its workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from fairmesh.chaos.history import Call
from fairmesh.chaos.stakes import Stakes
from fairmesh.result import Result
from fairmesh.serving.patches import Revision

OnResult = Callable[[Result], None]


class Launcher(ABC):
    @abstractmethod
    async def start(self, fresh: bool = False) -> None:
        """Results follow."""

    @abstractmethod
    async def kill(self) -> None:
        """Returns once its workers have ended too."""

    @abstractmethod
    async def kill_caller(self, call: Call) -> bool:
        """Kill the worker that makes this call. Returns False if the launcher itself makes it."""

    @abstractmethod
    async def stall(self, seconds: float) -> None: ...

    @abstractmethod
    async def send(self, revision: Revision) -> None: ...

    @abstractmethod
    def set_disk_full(self, full: bool) -> None:
        """That of the workers' journals."""

    @abstractmethod
    def stakes(self) -> Stakes:
        """As far as they can be seen."""

    def fitted(self) -> tuple[int, list[str]]:
        """A revision that /status says the values fit, and the agents that are now excused."""
        return 0, []

    async def claims_health(self) -> bool:
        """Whether /healthz answers 200."""
        return False
