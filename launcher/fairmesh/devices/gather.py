"""From the outputs that devices wrote to one result."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from fairmesh.devices.agent import to_outcome
from fairmesh.devices.formats import Output
from fairmesh.devices.split import fingerprint
from fairmesh.errors import InputError, errors_in, printable, quote
from fairmesh.files import PathLike
from fairmesh.planning.blocks import cut_blocks
from fairmesh.planning.placement import describe_placement
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress
from fairmesh.reading.syntax import read_json
from fairmesh.result import Result
from fairmesh.running.record import Record
from fairmesh.running.results import collect, to_result
from fairmesh_protocol.arrays import Ints
from fairmesh_protocol.block import Block
from fairmesh_protocol.rounds import Outcome
from fairmesh_protocol.shares import Grant


def read_result(instance: Instance, paths: Sequence[PathLike], progress: Progress) -> Result:
    """Read a result file, or build the result from devices' outputs and folders of them."""
    documents = dict(_documents(paths))
    if len(paths) == len(documents) == 1:
        ((path, document),) = documents.items()
        if not (isinstance(document, dict) and "deployment" in document):
            with errors_in(path):
                return Result.from_dict(document)
    outputs: dict[int, tuple[PathLike, Output]] = {}
    digest = fingerprint(instance)
    for path, document in documents.items():
        with errors_in(path):
            output = Output.from_dict(document)
            _require_same_deployment(output, digest, outputs)
        outputs[output.id] = path, output
    return _gather(instance, [outputs[device] for device in sorted(outputs)], progress)


def _documents(paths: Sequence[PathLike]) -> Iterator[tuple[PathLike, object]]:
    for path in paths:
        files = sorted(Path(path).glob("*.json")) if Path(path).is_dir() else [path]
        found = False
        for file in files:
            with errors_in(file):
                document = read_json(file)
            if file is path or (isinstance(document, dict) and "lost_peers" in document):
                found = True
                yield file, document
        if not found:
            raise InputError(
                f"{printable(str(path))}: holds no device's output. "
                "Copy into it what `fairmesh agent` wrote."
            )


def _require_same_deployment(
    output: Output, digest: str, others: Mapping[int, tuple[PathLike, Output]]
) -> None:
    if output.instance != digest:
        raise InputError("it is for another instance. Name the instance that was split.")
    path, first = next(iter(others.values()), ("", output))
    if (first.deployment, first.algorithm) != (output.deployment, output.algorithm):
        raise InputError(f"it is of another deployment than {printable(str(path))}. Leave one out.")
    path, twin = others.get(output.id, ("", output))
    if twin != output:
        raise InputError(f"{printable(str(path))} is from the same device. Leave one out.")


def _gather(
    instance: Instance, outputs: Sequence[tuple[PathLike, Output]], progress: Progress
) -> Result:
    """Devices that gave no output count as one block, after all the others."""
    absent, homes = len(outputs), _homes(instance, outputs)
    with errors_in(outputs[0][0]):
        algorithm = outputs[0][1].algorithm.to_check()
    record = Record(algorithm, cut_blocks(instance, homes, algorithm))
    record.deaths[absent] = "no output of its device was given"
    blocks = {output.id: block for block, (_, output) in enumerate(outputs)}
    by_agent = dict(enumerate(homes.tolist()))
    for block, (path, output) in enumerate(outputs):
        outcome = to_outcome(output, list(output.x))
        losses = [replace(loss, peer=blocks.get(loss.peer, absent)) for loss in outcome.losses]
        traders = blocks if output.version > 1 else by_agent
        ledger = [
            Grant(resource, traders.get(giver, absent), traders.get(taker, absent), total)
            for resource, giver, taker, total in outcome.ledger
        ]
        record.outcomes[block] = replace(outcome, block=block, losses=losses, ledger=ledger)
        with errors_in(path):
            _require_known_ids(instance, record.blocks[block], record.outcomes[block])
    answer = collect(instance, record, progress)
    if len(record.blocks) == absent:
        names = [output.device for _, output in outputs]
        answer.facts["placement"] = describe_placement(instance, names, homes)
    answer.facts.update(mode="devices", processes=len(outputs))
    return to_result(instance, answer)


def _homes(instance: Instance, outputs: Sequence[tuple[PathLike, Output]]) -> Ints:
    ids = {agent: v for v, agent in enumerate(instance.agents)}
    homes = np.full(len(ids), len(outputs))
    for block, (path, output) in enumerate(outputs):
        with errors_in(path):
            for agent in output.x or [""]:
                if agent not in ids:
                    raise InputError(
                        f"agent {quote(agent)} is unknown, or on two devices. Copy the file again."
                    )
                homes[ids.pop(agent)] = block
    return homes


def _require_known_ids(instance: Instance, block: Block, outcome: Outcome) -> None:
    resources = len(instance.program.resources.names)
    parties = max(len(instance.program.parties.names), int(block.parties.ids.max(initial=0)) + 1)
    grants, duals = outcome.ledger, outcome.duals
    traders = {block.id, *block.peers}
    grants_fit = all(g.resource < resources and {g.giver, g.taker} <= traders for g in grants)
    losses_fit = {loss.peer for loss in outcome.losses} <= set(block.peers)
    duals_fit = not duals or (all(duals.parties < parties) and all(duals.resources < resources))
    if not (grants_fit and losses_fit and duals_fit):
        raise InputError("it names rows or peers that the instance lacks. Copy the file again.")
