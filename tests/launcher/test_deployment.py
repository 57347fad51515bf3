import numpy as np
import pytest

from fairmesh.running import run
from fairmesh_protocol.errors import Violation
from fairmesh_protocol.rounds import Outcome
from fairmesh_runtime.faults.kinds import Effect
from fairmesh_runtime.processes.control import Change, Failed, Finished, News
from support.cases import chain
from support.lockstep import lone_blocks


@pytest.mark.parametrize(
    "report",
    [
        Finished([Outcome(1, np.ones(1), [])]),
        Finished([Outcome(0, np.ones(2), [])]),
        News([], [Change(0, 1, np.ones(1))]),
        News([Effect(0, 1, 1)], []),
        Failed(1, 1, ""),
    ],
)
def test_worker_cannot_report_for_agents_that_are_not_its_own(report):
    worker = run._Worker(0, 0, {0: lone_blocks(chain(2))[0]})
    run._require_its_own(worker, Finished([Outcome(0, np.ones(1), [])]))
    with pytest.raises(Violation):
        run._require_its_own(worker, report)
