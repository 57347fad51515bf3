"""The files of a split deployment: what devices read and write, and the authority's."""

import json
from typing import Annotated, ClassVar, Literal, Self

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from fairmesh.errors import InputError, errors_in, printable
from fairmesh.files import PathLike
from fairmesh.reading.documents import require_object, require_version
from fairmesh.reading.syntax import read_json
from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_protocol.errors import Offence
from fairmesh_protocol.limits import (
    COEFFICIENT_MAX,
    COEFFICIENT_MIN,
    RADIUS_MAX,
    ROUNDS_MAX,
    VALUE_MAX,
)
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.replication.row_state import Amount, Count, Id, Name
from fairmesh_runtime.agent.user_code import Function, Imported

DEVICE_FILE_VERSION = 2  # Version 1 has no rows in the user's units.
AUTHORITY_FILE_VERSION = 1
OUTPUT_VERSION = 2  # In version 1, grants were between agents and not devices.

Finite = Annotated[float, Meta(ge=-1e308, le=1e308)]
Port = Annotated[int, Meta(ge=1, le=65535)]
Patience = Annotated[float, Meta(gt=0, le=1e9)]
Coefficient = Annotated[float, Meta(ge=COEFFICIENT_MIN, le=COEFFICIENT_MAX)]


class _NameOnly(PerAgent, frozen=True):
    """A user's algorithm that devices ran. Checking their outputs must not run its code."""

    reference: str

    @property
    def label(self) -> str:
        return self.reference

    @property
    def runnable(self) -> bool:
        return False


class AlgorithmSpec(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """An algorithm and its parameters, as the files state them."""

    name: str
    rounds: Annotated[int, Meta(ge=0, le=ROUNDS_MAX)] = 0
    radius: Annotated[int, Meta(ge=1, le=RADIUS_MAX)] = 1
    fill: bool = False
    oblivious: bool = False

    @classmethod
    def of(cls, algorithm: Algorithm) -> "AlgorithmSpec":
        keys = set(cls.__struct_fields__) & set(algorithm.__struct_fields__)
        return cls(algorithm.label, **{key: getattr(algorithm, key) for key in keys})

    def to_check(self) -> Algorithm:
        match self.name:
            case "safe":
                return Safe(oblivious=self.oblivious)
            case "averaging":
                return Averaging(self.radius, self.fill, oblivious=self.oblivious)
            case "balance" if self.rounds > self.oblivious:
                return Balance(self.rounds, oblivious=self.oblivious)
            case name if ":" in name:
                return _NameOnly(self.rounds, name, oblivious=self.oblivious)
        raise InputError('"algorithm" names none that can run. Split the instance again.')

    def to_run(self, source: bytes | None) -> Algorithm:
        if isinstance(algorithm := self.to_check(), _NameOnly):
            return Imported(self.rounds, Function(self.name, [], source), oblivious=self.oblivious)
        return algorithm


class _File(Struct, frozen=True, forbid_unknown_fields=True):
    kind: ClassVar[str]  # What errors call it,
    command: ClassVar[str]  # and the command that writes it.
    newest: ClassVar[int]
    version: int
    deployment: Annotated[str, Meta(pattern="^[0-9a-f]{32}$")]
    instance: str  # A digest of its names, to which ids are tied.

    @classmethod
    def from_dict(cls, document: object) -> Self:
        require_version(require_object(document, f"the {cls.kind}"), cls.kind, cls.newest)
        try:
            return msgspec.convert(document, cls)
        except msgspec.ValidationError as error:
            raise InputError(
                f"this is no {cls.kind}: {printable(str(error)[:200])}. "
                f"Use a file that `fairmesh {cls.command}` wrote."
            ) from None

    @classmethod
    def load(cls, path: PathLike) -> Self:
        with errors_in(path):
            return cls.from_dict(read_json(path))

    def to_json(self) -> str:
        return json.dumps(msgspec.to_builtins(self))


class _OfDevice(_File, frozen=True):
    device: str
    id: Id
    algorithm: AlgorithmSpec


class RowEntry(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    id: Id
    members: list[str]
    coefficients: dict[str, Coefficient]  # Of this device's agents alone.


class GivenRow(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A row in the user's units, with its stopped agents, which is what patches apply to."""

    kind: Literal["resource", "party"]
    name: Name
    scale: Amount
    homes: dict[Name, Id]  # The device of each member.
    coefficients: dict[str, Amount]  # Of this device's agents alone.
    limit: Amount | None = None


class Listing(Struct, frozen=True, forbid_unknown_fields=True):
    device: str
    id: Id
    address: str
    port: Port


class Peer(Listing, frozen=True):
    agents: dict[str, Id]  # Those that are neighbours of ours.


class Keys(Struct, frozen=True, forbid_unknown_fields=True):
    secret: bytes
    authority: str
    certificate: str
    key: str

    def __repr__(self) -> str:
        return "Keys()"


class DeviceFile(_OfDevice, frozen=True):
    kind, command, newest = "device file", "split", DEVICE_FILE_VERSION
    address: str
    port: Port
    patience: Patience
    agents: dict[str, Id]
    resources: list[RowEntry]
    parties: list[RowEntry]
    peers: list[Peer]
    keys: Keys
    source: bytes | None = None  # Of a user's algorithm.
    rows: list[GivenRow] | UnsetType = UNSET
    contacts: list[Listing] | UnsetType = UNSET  # The devices beyond `peers`.


class AuthorityFile(_File, frozen=True):
    """All that it takes to write the file of one more device."""

    kind, command, newest = "authority file", "split", AUTHORITY_FILE_VERSION
    algorithm: AlgorithmSpec
    patience: Patience
    keys: Keys  # The authority's own.
    source: bytes | None
    devices: Annotated[list[Listing], Meta(min_length=1)]


class LostPeer(Struct, frozen=True, forbid_unknown_fields=True):
    id: Id
    round: Count
    reason: str
    violation: Offence | None


class Output(_OfDevice, frozen=True):
    kind, command, newest = "device's output", "agent", OUTPUT_VERSION
    status: Literal["ok", "degraded", "interrupted"]
    x: dict[str, Annotated[float, Meta(ge=-VALUE_MAX, le=VALUE_MAX)]]
    messages: Count
    bytes: Count
    lost_peers: list[LostPeer]
    grants: list[tuple[Id, Id, Id, Count]]  # Resource, giver, taker and total.
    weights: list[tuple[Id, Finite]] | None  # By party and by resource, for the bound.
    prices: list[tuple[Id, Finite]] | None
