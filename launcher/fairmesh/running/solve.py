"""Running an algorithm in this process, with all agents as one block."""

import numpy as np

from fairmesh.errors import RunError, printable
from fairmesh.planning.blocks import cut_blocks
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress, show_round
from fairmesh.running.record import Record
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Algorithm, Work
from fairmesh_protocol.rounds import Participant, rounds_in_run


def solve_as_one_block(instance: Instance, algorithm: Algorithm, progress: Progress) -> Record:
    blocks = cut_blocks(instance, np.zeros(len(instance.agents), np.int64), algorithm)
    participant, total = Participant(blocks[0], algorithm), rounds_in_run(algorithm)
    try:
        while step := participant.advance():
            work = step if isinstance(step, Work) else None
            show_round(progress, participant.round, total, work.fraction_done if work else 1)
            if work:
                work.task()
    except LocalError as error:
        raise RunError(f"{printable(str(error))}.") from error.__cause__
    return Record(algorithm, blocks, outcomes={0: participant.outcome()})
