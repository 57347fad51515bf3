"""Participants joined in memory, with a hook that can alter or drop any message."""

import numpy as np

from fairmesh.planning.blocks import cut_blocks
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.errors import Violation
from fairmesh_protocol.messages import Round
from fairmesh_protocol.program import Publish, Work
from fairmesh_protocol.rounds import Participant
from fairmesh_protocol.wire import PREFIX_BYTES, decode, encode


def lone_blocks(instance, algorithm=None):
    return cut_blocks(instance, np.arange(len(instance.agents)), algorithm or Safe())


def random_blocks(instance, rng, algorithm):
    labels = [rng.randrange(4) for _ in instance.agents]
    return cut_blocks(instance, np.unique(labels, return_inverse=True)[1], algorithm)


def forged(number, payload):
    """The body of a round message with a true checksum, as a peer with a bug would send it."""
    return encode(Round.of(number, payload))


def advance(participant):
    while isinstance(step := participant.advance(), Work | Publish):
        if isinstance(step, Work):
            step.task()
    return step


class Lockstep:
    def __init__(self, instance, algorithm, rng=None, blocks=None):
        """Each agent is a block, unless `rng` is there to group them or `blocks` are given."""
        self.instance = instance
        blocks = blocks or (
            random_blocks(instance, rng, algorithm) if rng else lone_blocks(instance, algorithm)
        )
        self.participants = [Participant(block, algorithm) for block in blocks]

    @property
    def x(self):
        return {
            self.instance.agents[agent]: value
            for participant in self.participants
            for agent, value in zip(
                participant.block.agents, participant.shares.values, strict=True
            )
        }

    def run(self, tamper=lambda sender, receiver, number, body: body, watch=None):
        """`tamper` returns the body to deliver, or None to break the link at the receiver's end."""
        while True:
            steps = []
            for participant in self.participants:
                steps.append(advance(participant))
                if watch:
                    watch(self.x)
            if steps[0] is None:
                self.outcomes = [participant.outcome() for participant in self.participants]
                return self
            for receiver, participant in enumerate(self.participants):
                for sender in participant.block.peers:
                    framed = steps[sender].frames.get(receiver)
                    body = framed and tamper(
                        sender, receiver, participant.round, framed[PREFIX_BYTES:]
                    )
                    self._deliver(participant, sender, body)

    def _deliver(self, participant, sender, body):
        if body is None:
            return participant.lose(sender, ConnectionError("cut"))
        try:
            return participant.receive(sender, decode(body, Round))
        except Violation as violation:
            return participant.lose(sender, violation)
