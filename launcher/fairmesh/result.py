"""The result of a run, and its file format."""

import math
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import Struct

from fairmesh.errors import InputError, errors_in, printable, quote
from fairmesh.files import PathLike, write_text
from fairmesh.reading.documents import as_float, describe, require_object, require_version
from fairmesh.reading.sheets import write_sheet
from fairmesh.reading.syntax import read_json, to_json

FORMAT_VERSION = 1


class Certificate(Struct, frozen=True, omit_defaults=True):
    """Weights and prices from which anyone can recompute the upper bound. Absent ones are 0."""

    party_weights: dict[str, float]
    resource_prices: dict[str, float]
    limit_prices: dict[str, float] = {}  # By party.


class Finding(Struct, frozen=True):
    """What one part of the check found."""

    name: str
    outcome: Literal["passed", "failed", "skipped"]
    detail: str


class InjectedFault(Struct, frozen=True):
    """A fault of the plan, and what came of it."""

    kind: str
    agents: tuple[str, ...]
    round: int | None
    time: float | None
    took_effect: bool
    struck: tuple[str, ...]


class LostLink(Struct, frozen=True):
    """A lost link: the agents `by` went on without their neighbours `of`."""

    by: tuple[str, ...]
    of: tuple[str, ...]
    round: int
    reason: str
    violation: str | None


class Harm(Struct, frozen=True):
    """A party's benefit, beside what it would have had with no fault."""

    benefit: float
    fault_free: float


class Placement(Struct, frozen=True):
    """Which agents ran on each host, and how many rows span more than one."""

    hosts: dict[str, tuple[str, ...]]
    cut_resources: int
    cut_parties: int
    border_agents: int


class RoundValue(Struct, frozen=True, array_like=True):
    round: int
    value: float


class Result(Struct, frozen=True, kw_only=True):
    """An allocation, how good it is and what it cost. docs/formats.md explains each field."""

    status: Literal["ok", "degraded"]
    x: dict[str, float | None]
    omega: float
    upper_bound: float | None
    max_load: float
    rounds: int
    messages: int
    bytes: int
    optimum: float | None = None
    fairness: float | None = None
    algorithm: str | None = None
    radius: int | None = None
    fill: bool = False
    oblivious: bool = False
    gap: float | None = None
    gap_proven: bool | None = None
    mode: str | None = None
    mode_reason: str | None = None
    processes: int | None = None
    placement: Placement | None = None
    seconds: float | None = None
    faults: tuple[InjectedFault, ...] = ()
    lost: dict[str, str] = {}
    restarted: tuple[str, ...] = ()
    cuts: tuple[LostLink, ...] = ()
    hurt: dict[str, Harm] = {}
    reserved: dict[str, float] = {}
    reserved_limits: dict[str, float] = {}
    surviving_omega: float | None = None
    omega_by_round: tuple[RoundValue, ...] = ()
    bytes_by_round: tuple[RoundValue, ...] = ()
    checks: tuple[Finding, ...] = ()
    certificate: Certificate | None = None
    revision: int | None = None
    settled: bool | None = None
    solves: int | None = None
    stuck: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, document: object) -> "Result":
        """Keys that fairmesh does not know are ignored, so other tools may add their own."""
        fields = require_object(document, "the result")
        require_version(fields, "result", FORMAT_VERSION)
        for agent, value in require_object(fields.get("x", {}), '"x"').items():
            if value is not None and not (type(value) is float and math.isfinite(value)):
                _require_finite(value, f"the value of agent {quote(agent)}")
        for key in ("omega", "upper_bound", "max_load", "optimum", "fairness"):
            if fields.get(key) is not None:
                _require_finite(fields[key], quote(key))
        try:
            return msgspec.convert(fields, cls)
        except msgspec.ValidationError as error:
            raise InputError(
                f"this is not a result: {printable(str(error))}. "
                "Use a file that `fairmesh run --out` wrote."
            ) from None

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        with errors_in(path):
            return cls.from_dict(read_json(path))

    def to_dict(self) -> dict[str, Any]:
        document: dict[str, Any] = msgspec.to_builtins(self._fields())
        return document

    def _fields(self) -> dict[str, Any]:
        fields = {"version": FORMAT_VERSION, **msgspec.structs.asdict(self)}
        if self.gap is None:
            del fields["gap"], fields["gap_proven"]
        if self.revision is None:  # Only a service's results have these.
            del fields["revision"], fields["settled"], fields["solves"], fields["stuck"]
        if not self.reserved_limits:
            del fields["reserved_limits"]
        return fields

    def save(self, path: PathLike) -> None:
        """Whole, as JSON. If the name ends in .csv, only the allocation is saved, as a table."""
        if Path(path).suffix.lower() == ".csv":
            write_text(path, write_sheet([("agent", "value"), *self.x.items()]))
        else:
            write_text(path, encode(self) + "\n")

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: omega={self.omega:.6g}, max_load={self.max_load:.6g}, "
            f"{len(self.x):,} agents, {self.rounds} rounds>"
        )


def encode(result: Result) -> str:
    """As in its file."""
    return to_json(result._fields())


def _require_finite(value: object, place: str) -> None:
    if not math.isfinite(as_float(value)):
        raise InputError(f"{place} is {describe(value)}. Make it a finite number.")
