"""How an algorithm is written: as a generator that yields its rounds and returns a proposal."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from msgspec import Struct

from fairmesh_protocol.arrays import Floats, Ints, group_maxima, union
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError

SAMPLES_MAX = 128

P = TypeVar("P")
T = TypeVar("T")


class Exchange(Struct, frozen=True):
    """One round: a payload for every peer, and how to judge what each sends back."""

    payloads: Mapping[int, object]
    kind: Any
    vet: Callable[[int, Any], None]


class Work(Struct, frozen=True):
    """A long computation, which the runtime may put on a thread so that its links stay alive."""

    task: Callable[[], None]
    fraction_done: float
    # For code that is not ours and might never return: the error to raise if it takes too long.
    overdue: Callable[[], LocalError] | None = None


class Publish(Struct, frozen=True):
    """Values have fallen, and must be in force before the program grants what that frees."""


Program: TypeAlias = Generator[Exchange | Work | Publish, Any, T]


def exchange(
    payloads: Mapping[int, P], kind: type[P], vet: Callable[[int, P], None]
) -> Program[dict[int, P]]:
    """Play one round, and return what was heard, in ascending order of peer.

    `vet` raises a Violation or Parted to reject a payload. Rejected and lost peers are left out.
    """
    heard: dict[int, P] = yield Exchange(payloads, kind, vet)
    return heard


class Duals(Struct, frozen=True, eq=False):
    """Party weights y and resource prices p, which bound the optimum by weak duality."""

    parties: Ints
    weights: Floats
    resources: Ints
    prices: Floats

    @classmethod
    def of_one_party(cls, resources: Ints, prices: Floats) -> "Duals":
        return cls(np.zeros(1, np.int64), np.ones(1), resources, prices)

    @classmethod
    def greatest(cls, parts: Sequence["Duals"]) -> "Duals":
        """Each party's greatest weight and each resource's greatest price in any of the parts."""
        return cls(
            *_greatest([part.parties for part in parts], [part.weights for part in parts]),
            *_greatest([part.resources for part in parts], [part.prices for part in parts]),
        )

    @property
    def bound(self) -> float:
        """Σp / Σy, if no agent's weighted benefit exceeds its priced use."""
        return float(self.prices.sum() / self.weights.sum())


def _greatest(ids: list[Ints], values: list[Floats]) -> tuple[Ints, Floats]:
    present = union(ids)
    groups = present.searchsorted(np.concatenate(ids))
    return present, group_maxima(groups, np.concatenate(values), len(present))


class Sample(NamedTuple):
    """How a block's rows fared after a round. Only the launcher sees enough to make ω of it."""

    round: int
    least_benefit: float
    highest_load: float


def sampling_stride(rounds: int) -> int:
    return rounds // SAMPLES_MAX + 1


@dataclass(frozen=True, slots=True)
class Proposal:
    """What a block's agents would like to use. The escrow rounds decide what they may."""

    values: Floats
    duals: Duals | None = None
    samples: Sequence[Sample] = ()


class Algorithm(Struct, frozen=True, tag=str.lower, tag_field="name", kw_only=True):
    """An algorithm with its parameters, as it travels to the agents."""

    # Section 1.4: only resources make neighbours. Each agent then sees itself as the only member
    # of its parties, and an algorithm that looks at benefits takes them all to be one party's.
    oblivious: bool = False

    @property
    def label(self) -> str:
        return type(self).__name__.lower()

    @property
    def round_count(self) -> int:
        """How many rounds `propose` plays. It is the same for every block."""
        raise NotImplementedError

    @property
    def may_end_early(self) -> bool:
        """Whether `round_count` is only a cap. Peers must then end in the same round."""
        return False

    @property
    def runnable(self) -> bool:
        """Whether its code is at hand, and not just its name."""
        return True

    def propose(self, block: Block) -> Program[Proposal]:
        raise NotImplementedError

    def certify(self, reported: Sequence[Duals]) -> Duals | None:
        """One certificate for the run, from the duals that its blocks reported."""
        return None

    def preload(self) -> None:
        """Import what only this algorithm needs, so that forked agents share one copy."""
