"""Running one device from its file. Nothing here needs the instance, or scipy."""

import ssl
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from fairmesh.devices.formats import OUTPUT_VERSION, DeviceFile, LostPeer, Output, RowEntry
from fairmesh.errors import InputError, RunError, printable, quote
from fairmesh.files import write_text
from fairmesh_protocol.arrays import Floats, Ints, Ragged, among, distinct, is_ascending
from fairmesh_protocol.block import Block, Names, Rows
from fairmesh_protocol.errors import LocalError, first_error
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.program import Duals
from fairmesh_protocol.rounds import Loss, Outcome, Participant
from fairmesh_protocol.shares import Grant
from fairmesh_runtime.agent.device import Device
from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.transport.network import Address
from fairmesh_runtime.transport.tls import Identity

DAMAGED = "Copy the file again, or split the instance again."


@dataclass
class _DeviceJournal(Journal):
    """It has the format of the device's output."""

    file: DeviceFile
    path: Path
    fresh: bool
    tell: Callable[[str], None]
    earlier: Output | None = None  # What it recalled, in the version in which it was written.

    def recall(self, block: Block) -> Outcome | None:
        if self.fresh:
            self.path.unlink(missing_ok=True)
        if not self.path.exists():
            return None
        try:
            earlier = Output.load(self.path)
        except InputError:
            raise RunError(
                f"{printable(str(self.path))} cannot be read, so this device cannot know what it "
                "gave away. Stop all devices and start each with --fresh."
            ) from None
        if (earlier.deployment, earlier.id) != (self.file.deployment, self.file.id):
            return None
        self.tell("This device has run before. To run again, start every device with --fresh.")
        self.earlier = earlier
        return to_outcome(earlier, list(self.file.agents))

    def record(self, participant: Participant) -> None:
        # A device that lost peers and traded nothing may safely try again, and may do better.
        if participant.shares.has_traded or (participant.finished and not participant.losses):
            outcome = replace(participant.outcome(), restarted=not participant.finished)
            write_text(self.path, to_output(self.file, outcome).to_json() + "\n")


async def run_from_file(
    file: DeviceFile, journal: Path, fresh: bool, wait: float, tell: Callable[[str], None]
) -> Output:
    if not file.agents:
        raise InputError("this device has no agent until a patch gives it one. Add --serve.")
    device = Device(
        to_block(file),
        file.algorithm.to_run(file.source),
        Credentials(bytes.fromhex(file.deployment), file.keys.secret),
        Identity(file.keys.authority, file.keys.certificate, file.keys.key),
        Address(file.address, file.port),
        {peer.id: Address(peer.address, peer.port) for peer in file.peers},
        file.patience,
    )
    names = {peer.id: peer.device for peer in file.peers}

    def on_waiting(peer: int, obstacle: str) -> None:
        tell(f"Waiting for {quote(names[peer])} at {quote(str(device.peers[peer]))}: {obstacle}.")

    def on_refusal(peer: int, reason: str) -> None:
        tell(f"Refusing {quote(names[peer])} at {quote(str(device.peers[peer]))}: {reason}.")

    kept = _DeviceJournal(file, journal, fresh, tell)
    with explaining_failure(file):
        outcome = await device.run(kept, wait, on_waiting, on_refusal)
    return kept.earlier or to_output(file, outcome)


@contextmanager
def explaining_failure(file: DeviceFile) -> Iterator[None]:
    try:
        yield
    except* ssl.SSLError:
        raise InputError(f"its keys are damaged. {DAMAGED}") from None
    except* OSError as errors:
        cause = getattr(first_error(errors), "strerror", "")
        remedy = "See that it is not running already"
        raise RunError(f"device {quote(file.device)} cannot run: {cause}. {remedy}.") from None
    except* (LocalError, InputError, RunError) as errors:
        raise RunError(f"{printable(str(first_error(errors))).rstrip('.')}.") from None


def to_output(file: DeviceFile, outcome: Outcome) -> Output:
    def pairs(ids: Ints, values: Floats) -> list[tuple[int, float]]:
        return list(zip(ids.tolist(), values.tolist(), strict=True))

    duals = outcome.duals
    return Output(
        OUTPUT_VERSION,
        file.deployment,
        file.instance,
        file.device,
        file.id,
        file.algorithm,
        status="interrupted" if outcome.restarted else "degraded" if outcome.losses else "ok",
        x=dict(zip(sorted(file.agents), outcome.values.tolist(), strict=True)),
        messages=outcome.messages_sent,
        bytes=outcome.bytes_sent,
        lost_peers=[LostPeer(x.peer, x.round, x.reason, x.offence) for x in outcome.losses],
        grants=list(outcome.ledger),
        weights=pairs(duals.parties, duals.weights) if duals else None,
        prices=pairs(duals.resources, duals.prices) if duals else None,
    )


def to_outcome(output: Output, agents: Sequence[str]) -> Outcome:
    def columns(pairs: Sequence[tuple[int, float]]) -> tuple[Ints, Floats]:
        return np.array([p[0] for p in pairs], np.int64), np.array([p[1] for p in pairs], float)

    bounded = output.weights is not None and output.prices is not None
    return Outcome(
        output.id,
        np.array([output.x.get(agent, 0.0) for agent in sorted(agents)]),
        [Grant(*grant) for grant in output.grants],
        Duals(*columns(output.weights or []), *columns(output.prices or [])) if bounded else None,
        [Loss(x.id, x.round, printable(x.reason), x.violation) for x in output.lost_peers],
        output.messages,
        output.bytes,
        restarted=output.status == "interrupted",
    )


def to_block(file: DeviceFile) -> Block:
    owners = [(file.id, file.agents), *((peer.id, peer.agents) for peer in file.peers)]
    ids = {name: v for _, agents in owners for name, v in agents.items()}
    homes = {name: home for home, agents in owners for name in agents}
    names = Names(
        {v: name for name, v in ids.items()},
        *([row.name for row in rows] for rows in (file.resources, file.parties)),
    )
    block = Block(
        file.id,
        np.array([ids[name] for name in sorted(file.agents)], np.int64),
        _to_rows(file.resources, ids, homes, file.id),
        _to_rows(file.parties, ids, homes, file.id),
        names,
    )
    bounded = among(block.parties.own_agents, distinct(block.resources.own_agents)).all()
    whole = file.agents and bounded and is_ascending(block.agents)
    if not whole or block.peers != sorted(peer.id for peer in file.peers):
        raise InputError(f"its agents and peers do not fit its rows. {DAMAGED}")
    return block


def _to_rows(
    rows: Sequence[RowEntry], ids: Mapping[str, int], homes: Mapping[str, int], own: int
) -> Rows:
    for row in rows:
        ours = {name for name in row.members if homes.get(name) == own}
        in_order = is_ascending(np.array([-1, *(ids.get(name, -1) for name in row.members)]))
        if not (in_order and ours and ours == row.coefficients.keys()):
            raise InputError(f"the members of {quote(row.name)} do not fit its agents. {DAMAGED}")
    row_ids = np.array([row.id for row in rows], np.int64)
    if not is_ascending(row_ids):
        raise InputError(f"its rows are out of order. {DAMAGED}")
    slots = [(row, name) for row in rows for name in row.members]
    return Rows(
        row_ids,
        Ragged.from_sizes(
            np.array([len(row.members) for row in rows], np.int64),
            np.array([ids[name] for _, name in slots], np.int64),
        ),
        np.array([homes[name] for _, name in slots], np.int64),
        np.array([row.coefficients.get(name, 0.0) for row, name in slots], np.float64),
    )
