"""What a service starts from: the instance file, or what its state folder holds.

Callbacks may still enforce the values of an earlier start. So with a state folder, agents begin
with even shares only if it is empty. Otherwise they hold what their journals say, or nothing.
"""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fairmesh.errors import InputError, printable, service_log
from fairmesh.files import PathLike, make_private_folder
from fairmesh.planning.deployment import Deployment
from fairmesh.serving.first_journals import migrate
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.registry import Registry
from fairmesh.serving.store import Damaged, Store
from fairmesh_runtime.agent.service_journal import journal_paths, read_journal

_OR_FRESH = "or add --fresh to drop the accepted patches and start from the instance file."


@contextmanager
def open_store(state: PathLike | None, remote: bool) -> Iterator[tuple[str | None, Store | None]]:
    """With the folder as workers are to be told of it. Other machines interpret it themselves."""
    if state is None:
        yield None, None
        return
    try:
        folder = make_private_folder(Path(state).expanduser() if remote else state).absolute()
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
    """The inputs to begin with. Their revision and registry have been stored."""
    latest = origin = Revision.first(deployment.instance)
    registry = Registry.new(deployment)
    # The journals on other machines cannot be seen from here.
    used = folder is not None and bool(deployment.cluster.hosts)
    old_journals: list[Path] = []
    if store and (stored := _load(store, fresh)):
        latest, used = origin if fresh else stored[0], True
        if not (fresh or store.knows(origin, latest)):
            raise InputError(
                f"the instance is not the one that {printable(str(store.path))} was started with. "
                f"Restore the instance and send the change as a patch, {_OR_FRESH}"
            )
        registry = _keep_or_move(stored[1], registry, latest, fresh)
    elif store and (paths := journal_paths(store.path.parent)):
        used, old_journals = True, [] if fresh else list(paths.values())
        _require_no_store_lost(store, old_journals)
    inputs = InputTracker(deployment, registry, latest, has_callback)
    inputs.founding = not used
    if store:
        store.start(origin, latest, registry)
    if sum(migrate(path, origin.instance, registry.service) for path in old_journals):
        service_log.warning("these journals are of a release that kept no patches. Send any again.")
    return inputs


def _load(store: Store, fresh: bool) -> tuple[Revision, Registry] | None:
    try:
        return store.load()
    except Damaged as damage:
        if not fresh:
            raise InputError(f"{damage}. Restore it from a copy, {_OR_FRESH}") from None
    store.discard()
    return None


def _keep_or_move(old: Registry, new: Registry, latest: Revision, fresh: bool) -> Registry:
    if not fresh:
        if old.layout == new.layout:
            return old
        service_log.warning(
            "the mode, the workers or the hosts have changed, so every agent starts from 0."
        )
    new.leavers = old.leavers_without({*latest.instance.agents})
    return new


def _require_no_store_lost(store: Store, paths: list[Path]) -> None:
    """Only release 0.1.0 kept journals with no store."""
    if any(read_journal(path.read_bytes()) for path in paths if os.access(path, os.R_OK)):
        name = printable(str(store.path))
        raise InputError(f"{name} is missing or empty. Restore it from a copy, {_OR_FRESH}")
