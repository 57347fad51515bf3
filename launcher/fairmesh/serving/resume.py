"""What a service starts from: the instance file, or what its state folder holds.

Callbacks may still enforce the values of an earlier start. So with a state folder, agents begin
with even shares only if it is empty. Otherwise they hold what their journals say, or nothing.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from fairmesh.errors import InputError, printable, service_log
from fairmesh.files import PathLike, make_durable_folder, make_private_folder
from fairmesh.planning.deployment import Deployment
from fairmesh.serving.first_journals import migrate
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.registry import Leaver, Registry
from fairmesh.serving.store import Damaged, Mark, Store
from fairmesh_runtime.agent.journal import NO_ROOM
from fairmesh_runtime.agent.service_journal import read_journal

_OR_FRESH = "or add --fresh to drop the accepted patches and start from the instance file."


@contextmanager
def open_store(state: PathLike | None, remote: bool) -> Iterator[tuple[str | None, Store | None]]:
    """With the folder as workers are to be told of it. Other machines interpret it themselves."""
    if state is None:
        yield None, None
        return
    folder = (Path(state).expanduser() if remote else Path(state)).absolute()
    try:
        if _has_room_for(folder):
            make_private_folder(folder if remote else state)
    except InputError as error:
        if not remote:
            raise
        service_log.warning(
            "a restart will forget accepted patches, because on this machine %s", error
        )
        yield os.fspath(state), None
        return
    with closing(Store(folder)) as store:
        yield os.fspath(state if remote else folder), store


def resume(
    deployment: Deployment,
    folder: str | None,
    store: Store | None,
    has_callback: bool,
    fresh: bool,
) -> InputTracker:
    """The inputs to begin with. Their revision and registry are stored, if there is room."""
    latest = origin = Revision.first(deployment.instance)
    registry = Registry.new(deployment)
    # The journals on other machines cannot be seen from here.
    used = folder is not None and (fresh or bool(deployment.cluster.hosts))
    marks = store.marks if store else set()
    if Mark.FRESH in marks:
        used = fresh = True
    old_journals: list[Path] = []
    mark: Mark | None = Mark.FRESH
    stored = _load(store, fresh) if store else None
    if store and stored:
        latest, used = origin if fresh else stored[0], True
        if not (fresh or store.knows(origin, latest)):
            raise InputError(
                f"the instance is not the one that {printable(str(store.path))} was started with. "
                f"Restore the instance and send the change as a patch, {_OR_FRESH}"
            )
        if fresh or Mark.MOVED in marks or stored[1].layout != registry.layout:
            registry.leavers = stored[1].leavers_without({*latest.instance.agents})
            mark = Mark.FRESH if fresh else Mark.MOVED
        else:
            registry, mark = stored[1], None
        if mark is Mark.MOVED:
            service_log.warning(
                "the mode, the workers or the hosts have changed, so every agent starts from 0."
            )
    elif store and (paths := store.journals()):
        used, old_journals = True, [] if fresh else list(paths.values())
        _require_no_store_lost(store, old_journals)
        registry.leavers = _leavers_in(paths, registry) if fresh else {}
    inputs = InputTracker(deployment, registry, latest, has_callback)
    inputs.founding = not used
    if store:
        store.start(origin, latest, registry, mark)
        if store.unmarked and stored:  # A restart would trust journals that we are to outdate.
            raise InputError(store.trouble)
    if sum(migrate(path, origin.instance, registry.service) for path in old_journals):
        service_log.warning("these journals are of a release that kept no patches. Send any again.")
    return inputs


def _load(store: Store, fresh: bool) -> tuple[Revision, Registry] | None:
    try:
        return store.load()
    except Damaged as damage:
        if not fresh:
            raise InputError(f"{damage}. Restore it from a copy, {_OR_FRESH}") from None
        service_log.warning(
            "%s. An agent that a patch added is given 0 only if a journal in this folder names it. "
            "See that any others have stopped.",
            damage,
        )
    store.discard()
    return None


def _has_room_for(folder: Path) -> bool:
    try:
        make_durable_folder(folder)
    except OSError as error:
        return error.errno not in NO_ROOM
    return True


def _leavers_in(journals: Mapping[int, Path], registry: Registry) -> dict[str, Leaver]:
    """With the store lost, only journals tell of the agents that patches had added."""
    leavers: dict[str, Leaver] = {}
    for block, path in journals.items():
        if os.access(path, os.R_OK) and (entry := read_journal(path.read_bytes())):
            worker = registry.workers.get(block, min(registry.sites))
            host = registry.hosts[registry.sites[worker]]
            for agent in entry.saved.values.keys() - registry.homes.keys():
                leavers[agent] = Leaver(host, worker, [])
            for key, stake in entry.saved.stakes.items():
                for agent in stake.held.keys() & leavers.keys() if stake else ():
                    leavers[agent].rows.append(key)
    return leavers


def _require_no_store_lost(store: Store, paths: list[Path]) -> None:
    """Only release 0.1.0 kept journals with no store."""
    if any(read_journal(path.read_bytes()) for path in paths if os.access(path, os.R_OK)):
        name = printable(str(store.path))
        raise InputError(f"{name} is missing or empty. Restore it from a copy, {_OR_FRESH}")
