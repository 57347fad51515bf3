"""Serving devices: as processes, and as bare replicas that a test merges by hand."""

import json
import subprocess
import threading
from contextlib import contextmanager
from random import Random

import numpy as np

from fairmesh import Instance
from fairmesh.devices.origin import to_origin
from fairmesh.devices.patches import apply_patch, describe_row
from fairmesh.devices.split import cut_files, list_devices
from fairmesh.remote.hosts import Host
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.replication.snapshot import Snapshot
from support.command import started, succeeds, wait_until
from support.ports import free_ports


def split(folder, instance, pins, *flags):
    ports = free_ports(len(pins))
    lines = (f"d{n} address=127.0.0.1 ports={ports[n]} {pin}\n" for n, pin in enumerate(pins))
    folder.with_suffix(".hosts").write_text("".join(lines))
    succeeds("split", instance, "--hosts", folder.with_suffix(".hosts"), "--out", folder, *flags)
    return sorted(folder.glob("*.json"))


class Serving:
    def __init__(self, process):
        self.process, self.lines, self.errors = process, [], []
        self.readers = [
            threading.Thread(target=self.lines.extend, args=[map(json.loads, process.stdout)]),
            threading.Thread(target=self.errors.extend, args=[process.stderr]),
        ]

    def send(self, patch):
        print(patch if isinstance(patch, str) else json.dumps(patch), file=self.process.stdin)
        self.process.stdin.flush()

    def shows(self, **expected):
        """Its latest line, once that has settled with these values."""
        wanted = {"settled": True, **expected}

        def latest():
            assert self.process.poll() is None, self.errors
            return next((line for line in self.lines[-1:] if line == line | wanted), None)

        try:
            return wait_until(latest, 30)
        except AssertionError as error:
            raise AssertionError(f"{error}: {self.lines[-1:]} {self.errors}") from None

    def says(self, text):
        return wait_until(lambda: next((line for line in self.errors if text in line), None), 30)

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def serving(file, *flags):
    flags = ("--serve", "--json", "--rows", *flags)
    with started("agent", file, *flags, stdin=subprocess.PIPE) as process:
        device = Serving(process)
        for reader in device.readers:
            reader.start()
        try:
            yield device
        finally:
            if process.poll() is None:
                device.kill()
            for reader in device.readers:
                reader.join()


def files_for(document, homes, algorithm=None):
    """`homes` has each agent's device, in order of name."""
    devices = list_devices([Host(f"d{n}", address="127.0.0.1") for n in range(max(homes) + 1)])
    return cut_files(
        Instance.from_dict(document), algorithm or Safe(), devices, np.array(homes), 10
    )[1]


def replica_of(file, now=0):
    return Replica(to_origin(file), Snapshot(0), lambda *saved: None, lambda: now, Random(file.id))


def patch(replica, document):
    rows, doubts = apply_patch(replica, document)
    replica.write(rows, patch=True)
    return doubts


def pass_on(sender, receiver):
    receiver.merge([row for row in sender.rows.values() if receiver.id in row.devices], [], {})


def shown(replica, key):
    return describe_row(replica.origin, replica.row(key))
