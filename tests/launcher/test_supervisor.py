import numpy as np
import pytest
import trio

from fairmesh.planning.deployment import plan_deployment
from fairmesh.progress import silent
from fairmesh.running.pool import Pool
from fairmesh.running.run import RunSupervisor
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.errors import Violation
from fairmesh_runtime.agent.loop import State
from fairmesh_runtime.agent.report import Report
from fairmesh_runtime.faults.kinds import Effect
from fairmesh_runtime.processes.control import Change, Failed, States
from support.cases import chain


class Echo(Pool):
    """Each worker answers its input as an honest one would."""

    def start(self, worker, site):
        pass

    async def send(self, worker, order):
        self.on_report(worker, States([], states=[State(worker)]))


@pytest.mark.parametrize(
    "report",
    [
        States([], states=[State(1)]),
        States([], states=[State(7)]),
        States([], reports=[Report(1)]),
        States([], changes=[Change(0, 1, np.ones(1))]),
        States([Effect(0, 1, 1)]),
        Failed(1, 1, ""),
    ],
)
async def test_worker_cannot_report_for_agents_that_are_not_its_own(report):
    supervisor = RunSupervisor(plan_deployment(chain(2), Safe(), "processes"), Echo(), silent)
    async with trio.open_nursery() as supervisor.tasks:
        supervisor.start_blocks([0, 1])
    assert supervisor.up == {0, 1}
    with pytest.raises(Violation):
        supervisor.pool.on_report(0, report)
