"""From an instance to a file for each device."""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec.structs import asdict, astuple, replace

from fairmesh.devices.formats import (
    AUTHORITY_FILE_VERSION,
    DEVICE_FILE_VERSION,
    AlgorithmSpec,
    AuthorityFile,
    DeviceFile,
    GivenRow,
    Keys,
    Listing,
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
from fairmesh_runtime.transport.tls import Identity

AUTHORITY_NAME = "authority.key"  # Not *.json, which users take for the device files.
DEFAULT_PORTS = range(7470, 32768)  # Linux gives higher ones to outgoing connections.


def fingerprint(instance: Instance) -> str:
    program = instance.program
    names = [program.agents, program.resources.names, program.parties.names]
    return hashlib.sha256(json.dumps(names).encode()).hexdigest()[:32]


def split(
    instance: Instance, algorithm: Algorithm, offered: Sequence[Host], patience: float
) -> tuple[AuthorityFile, list[DeviceFile], Placement]:
    hosts, homes = place(instance, Hypergraph(instance, algorithm.oblivious), offered)
    placement = describe_placement(instance, [host.name for host in hosts], homes)
    return *cut_files(instance, algorithm, list_devices(hosts), homes, patience), placement


def cut_files(
    instance: Instance, algorithm: Algorithm, devices: list[Listing], homes: Ints, patience: float
) -> tuple[AuthorityFile, list[DeviceFile]]:
    """`homes` gives each agent's place in `devices`."""
    from fairmesh.remote.authority import Authority  # Slow to import, and `check` needs none.

    credentials, identity = new_credentials(), Authority().identity
    authority = AuthorityFile(
        AUTHORITY_FILE_VERSION,
        credentials.run.hex(),
        fingerprint(instance),
        AlgorithmSpec.of(algorithm),
        patience,
        Keys(credentials.secret, *astuple(identity)),
        algorithm.code.source if isinstance(algorithm, Imported) else None,
        devices,
    )

    def ids(agents: Ints) -> dict[str, int]:
        return {instance.agents[v]: v for v in agents.tolist()}

    files, given = [], _given_rows(instance, homes)
    for block in cut_blocks(instance, homes, algorithm, named=True):
        assert block.names is not None
        file = replace(
            empty_file(authority, devices[block.id]),
            agents=ids(block.agents),
            resources=_rows(block.resources, block.names.resources, instance.agents),
            parties=_rows(block.parties, block.names.parties, instance.agents),
            peers=[
                Peer(**asdict(devices[peer]), agents=ids(border.theirs))
                for peer, border in block.borders.items()
            ],
            rows=given[block.id],
            contacts=[d for d in devices if d.id != block.id and d.id not in block.borders],
        )
        files.append(file)
    return authority, files


def empty_file(authority: AuthorityFile, device: Listing) -> DeviceFile:
    """A device's file with new keys, and no agent."""
    from fairmesh.remote.authority import Authority

    secret, *kept = astuple(authority.keys)
    try:
        identity = Authority(Identity(*kept)).issue(device.id)
    except (ValueError, TypeError):
        raise InputError("its keys are damaged. Copy the file again.") from None
    return DeviceFile(
        version=DEVICE_FILE_VERSION,
        deployment=authority.deployment,
        instance=authority.instance,
        algorithm=authority.algorithm,
        patience=authority.patience,
        agents={},
        resources=[],
        parties=[],
        peers=[],
        keys=Keys(secret, *astuple(identity)),
        source=authority.source,
        rows=[],
        contacts=[],
        **asdict(device),
    )


def save(authority: AuthorityFile, files: Sequence[DeviceFile], folder: PathLike) -> list[Path]:
    # Devices of two deployments would not know each other, and a journal must not be lost.
    if any(make_private_folder(folder).iterdir()):
        with errors_in(folder):
            raise InputError("is not empty. Name a new folder, or remove this one first.")
    paths, stems = [], set[str]()
    for file in files:
        paths.append(path_for(file, folder, stems))
        stems.add(paths[-1].stem.lower())
        write_private(paths[-1], file)
    write_private(Path(folder) / AUTHORITY_NAME, authority)
    return paths


def path_for(file: DeviceFile, folder: PathLike, taken_stems: Collection[str]) -> Path:
    stem = re.sub(r"[^\w.-]", "_", Host(file.device).login.machine, flags=re.ASCII)[:100]
    while stem.lower() in taken_stems or stem.endswith(".out"):
        stem += f"-{file.id}"
    return Path(folder) / f"{stem}.json"


def write_private(path: PathLike, file: DeviceFile | AuthorityFile) -> None:
    write_text(path, msgspec.json.format(file.to_json(), indent=1) + "\n", private=True)


def list_devices(hosts: Sequence[Host], earlier: Sequence[Listing] = ()) -> list[Listing]:
    """Devices that share an address take one port after another."""
    taken = {Address(device.address, device.port) for device in earlier}
    devices = []
    for number, host in enumerate(hosts, max((device.id for device in earlier), default=-1) + 1):
        machine = host.address or host.login.machine
        choices = (Address(machine, port) for port in host.ports or DEFAULT_PORTS)
        if not (address := next((choice for choice in choices if choice not in taken), None)):
            raise InputError(
                f'other devices have all the ports of {quote(host.name)}. Add "ports".'
            )
        taken.add(address)
        devices.append(Listing(host.name, number, *address))
    return devices


def _given_rows(instance: Instance, homes: Ints) -> dict[int, list[GivenRow]]:
    """By device."""
    home_of, given = dict(zip(instance.agents, homes.tolist(), strict=True)), defaultdict(list)
    for table in (instance.resources, instance.parties):
        kind: Literal["resource", "party"] = "party" if table is instance.parties else "resource"
        for name, row in table.to_dict(instance.agents).items():
            members, own = {v: home_of[v] for v in row["agents"]}, defaultdict[int, Any](dict)
            for agent, coefficient in row["agents"].items():
                own[members[agent]][agent] = coefficient
            scale, limit = row[table.kind.scale], row.get("limit")
            for home, coefficients in own.items():
                given[home].append(GivenRow(kind, name, scale, members, coefficients, limit))
    return given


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
