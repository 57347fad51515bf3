import numpy as np
import pytest

from fairmesh.planning.deployment import plan_deployment
from fairmesh.progress import silent
from fairmesh.running.pool import Pool
from fairmesh.running.run import RunSupervisor
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.errors import Violation
from fairmesh_runtime.agent.loop import State
from fairmesh_runtime.faults.kinds import Effect
from fairmesh_runtime.processes.control import Change, Failed, States
from support.cases import chain


class Echo(Pool):
    """Each worker answers its input as an honest one would."""

    def start(self, worker, site):
        pass

    async def send(self, worker, order):
        self.on_report(worker, States([State(worker, 0, np.ones(1))], [], []))


@pytest.mark.parametrize(
    "report",
    [
        States([State(1, 0, np.ones(1))], [], []),
        States([State(7, 0, np.ones(1))], [], []),
        States([State(0, 0, np.ones(2))], [], []),
        States([], [], [Change(0, 1, np.ones(1))]),
        States([], [Effect(0, 1, 1)], []),
        Failed(1, 1, ""),
    ],
)
async def test_worker_cannot_report_for_agents_that_are_not_its_own(report):
    supervisor = RunSupervisor(plan_deployment(chain(2), Safe(), "processes"), Echo(), silent)
    await supervisor.send_inputs([0, 1])
    assert supervisor.states.keys() == {0, 1}
    with pytest.raises(Violation):
        supervisor.pool.on_report(0, report)
