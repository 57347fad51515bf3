"""How large a service's store grows under the calls that a service makes. No agent runs.

Usage: python benchmarks/state_size.py [PATCHES]
"""

import sys
import tempfile

import fairmesh
from fairmesh.algorithms import choose_algorithm
from fairmesh.planning.deployment import plan_deployment
from fairmesh.serving.resume import open_store, resume

REPLACE_EVERY = 100


def patch_for(number):
    """A new capacity. Now and then, the second agent also gives way to one with a new name."""
    wire, north = {"capacity": 1 + number % 977 / 7}, {}
    if number % REPLACE_EVERY == 0:
        wire["agents"] = north["agents"] = {f"a{number - REPLACE_EVERY}": None, f"a{number}": 1}
        return {"resources": {"wire": wire}, "parties": {"north": north}}
    return {"resources": {"wire": wire}}


def largest_store(state, patches):
    instance = fairmesh.Instance.from_dict(
        {
            "version": 1,
            "resources": {"wire": {"agents": {"a0": 1, "b": 1}}},
            "parties": {"north": {"agents": {"a0": 1}}, "south": {"agents": {"b": 1}}},
        }
    )
    balance = choose_algorithm(None, None, None, False, False)
    options = ("processes", None, None, None, None, None, "127.0.0.1", None)
    deployment, largest = plan_deployment(instance, balance, *options, serving=True), 0
    with open_store(state, remote=False) as (folder, store):
        inputs = resume(deployment, folder, store, False, False)
        for number in range(1, patches + 1):
            store.accept(revision := inputs.revision.patched(patch_for(number)))
            inputs.revise(revision, down=())
            inputs.end_departures(list(inputs.departures.pending))
            for block in inputs.take_deserted():
                worker = inputs.workers[block]
                inputs.remove_block(block)
                inputs.remove_worker(worker)
            if inputs.registry.changes:
                store.keep(inputs.registry)
            largest = max(largest, sum(f.stat().st_size for f in store.path.parent.iterdir()))
    with open_store(state, remote=False) as (folder, store):
        resumed = resume(deployment, folder, store, False, False).revision
    assert (resumed.number, resumed.whole) == (patches, revision.whole), "a patch was lost"
    return largest


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100_000
    with tempfile.TemporaryDirectory() as scratch:
        print(f"{count:,} patches: at most {largest_store(scratch, count):,} bytes")
