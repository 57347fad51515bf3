"""From an instance to a file for each device."""

import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path

import msgspec

from fairmesh.devices.formats import (
    DEVICE_FILE_VERSION,
    AlgorithmSpec,
    DeviceFile,
    Keys,
    Peer,
    RowEntry,
)
from fairmesh.errors import InputError, errors_in, quote
from fairmesh.files import PathLike, make_private_folder, write_text
from fairmesh.planning.blocks import cut_blocks
from fairmesh.planning.placement import describe_placement, place
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import Host
from fairmesh.result import Placement
from fairmesh.running.sites import new_credentials
from fairmesh_protocol.arrays import Ints
from fairmesh_protocol.block import Rows
from fairmesh_protocol.program import Algorithm
from fairmesh_runtime.agent.user_code import Imported
from fairmesh_runtime.transport.network import Address

DEFAULT_PORTS = range(7470, 32768)  # Linux gives higher ones to outgoing connections.


def fingerprint(instance: Instance) -> str:
    program = instance.program
    names = [program.agents, program.resources.names, program.parties.names]
    return hashlib.sha256(json.dumps(names).encode()).hexdigest()[:32]


def split(
    instance: Instance, algorithm: Algorithm, offered: Sequence[Host], patience: float
) -> tuple[list[DeviceFile], Placement]:
    from fairmesh.remote.authority import Authority  # Slow to import, and `check` needs none.

    hosts, homes = place(instance, Hypergraph(instance, algorithm.oblivious), offered)
    addresses = _addresses(hosts)
    authority, credentials, digest = Authority(), new_credentials(), fingerprint(instance)

    def ids(agents: Ints) -> dict[str, int]:
        return {instance.agents[v]: v for v in agents.tolist()}

    files = []
    for block in cut_blocks(instance, homes, algorithm, named=True):
        assert block.names is not None
        identity = authority.issue(block.id)
        file = DeviceFile(
            version=DEVICE_FILE_VERSION,
            deployment=credentials.run.hex(),
            instance=digest,
            device=hosts[block.id].name,
            id=block.id,
            algorithm=AlgorithmSpec.of(algorithm),
            address=addresses[block.id].host,
            port=addresses[block.id].port,
            patience=patience,
            agents=ids(block.agents),
            resources=_rows(block.resources, block.names.resources, instance.agents),
            parties=_rows(block.parties, block.names.parties, instance.agents),
            peers=[
                Peer(hosts[peer].name, peer, *addresses[peer], ids(border.theirs))
                for peer, border in block.borders.items()
            ],
            keys=Keys(credentials.secret, identity.authority, identity.certificate, identity.key),
            source=algorithm.code.source if isinstance(algorithm, Imported) else None,
        )
        files.append(file)
    return files, describe_placement(instance, [host.name for host in hosts], homes)


def save(files: Sequence[DeviceFile], folder: PathLike) -> list[Path]:
    # Devices of two deployments would not know each other, and a journal must not be lost.
    if any(make_private_folder(folder).iterdir()):
        with errors_in(folder):
            raise InputError("is not empty. Name a new folder, or remove this one first.")
    paths, stems = [], set()
    for file in files:
        stem = re.sub(r"[^\w.-]", "_", Host(file.device).login.machine, flags=re.ASCII)[:100]
        while stem.lower() in stems or stem.endswith(".out"):
            stem += f"-{file.id}"
        stems.add(stem.lower())
        paths.append(Path(folder) / f"{stem}.json")
        write_text(paths[-1], msgspec.json.format(file.to_json(), indent=1) + "\n", private=True)
    return paths


def _addresses(hosts: Sequence[Host]) -> list[Address]:
    """Devices that share an address take one port after another."""
    taken: dict[Address, None] = {}
    for host in hosts:
        machine = host.address or host.login.machine
        choices = (Address(machine, port) for port in host.ports or DEFAULT_PORTS)
        if not (address := next((choice for choice in choices if choice not in taken), None)):
            raise InputError(
                f'other devices have all the ports of {quote(host.name)}. Add "ports".'
            )
        taken[address] = None
    return list(taken)


def _rows(rows: Rows, names: Sequence[str], agents: Sequence[str]) -> list[RowEntry]:
    starts, coefficients = rows.members.starts.tolist(), rows.coefficients.tolist()
    members = [agents[v] for v in rows.members.items.tolist()]
    return [
        RowEntry(
            name,
            row,
            members[start:end],
            {members[s]: coefficients[s] for s in range(start, end) if coefficients[s]},
        )
        for name, row, start, end in zip(names, rows.ids.tolist(), starts, starts[1:], strict=False)
    ]
