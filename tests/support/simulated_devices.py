"""Scripts for simulated devices, which are judged by what their callbacks were given."""

from collections import defaultdict

import trio

from fairmesh.chaos.devices.fleet import Paths
from fairmesh.chaos.devices.simulated import _DeviceNetwork
from fairmesh.devices.memory_disk import MemoryDisk
from fairmesh.devices.service import Observers, Platform, serve_device
from fairmesh_runtime.faults.simulator import LATENCY_MAX, MemoryNetwork, Simulation

PATIENCE = 10


class Devices:
    def __init__(self, files, simulation, tasks):
        self.files, self._simulation, self._tasks = files, simulation, tasks
        self._memory, self._bound = MemoryNetwork(simulation.random, LATENCY_MAX * PATIENCE), {}
        self.paths, self.disks = Paths(), [MemoryDisk() for _ in files]
        self.services, self._scopes = {}, {}
        self.warnings = defaultdict(list)  # By device.
        self.lags = {}  # By agent, the seconds that its calls take, until `hurry`.
        self._hurried = trio.Event()
        self.x, self.history = {}, []  # The values in force, and as they were after each change.

    async def start(self, *devices, fresh=False, clock_error=0):
        for device in devices or range(len(self.files)):
            await self._tasks.start(self._run, device, fresh, clock_error)

    async def kill(self, *devices):
        for device in devices or list(self._scopes):
            self._scopes.pop(device).cancel()
        await trio.sleep(0.01)

    async def patch(self, device, patch):
        return await self.services[device].update(patch)

    async def settle(self):
        await trio.sleep(4 * PATIENCE)
        assert all(self.services[device].state.settled for device in self._scopes)

    def hurry(self):
        self.lags.clear()
        self._hurried.set()

    def cut_off(self, device):
        others = range(len(self.files))
        return self.paths.cut({path for d in others for path in ((device, d), (d, device))})

    def peak(self, agents):
        """The most that they were allowed together, since the history was last cleared."""
        return max(sum(x.get(agent, 0) for agent in agents) for x in (*self.history, self.x))

    def warned(self, device, *parts):
        return sum(all(part in text for part in parts) for text in self.warnings[device])

    async def _apply(self, agent, value):
        """A rise counts from when the call starts, and a fall from when it has returned."""
        self._put(agent, max(value, self.x.get(agent, 0)))
        if lag := self.lags.get(agent):
            with trio.move_on_after(lag):
                await self._hurried.wait()
        self._put(agent, value)

    def _put(self, agent, value):
        self.x[agent] = value
        self.history.append(dict(self.x))

    async def _run(self, device, fresh, clock_error, task_status):
        random, file = self._simulation.random, self.files[device]
        network = _DeviceNetwork(file.id, self._memory, self._bound, self.paths)

        def clock():
            return 1e9 + trio.current_time() + clock_error

        platform = Platform(network, self._simulation.compute, clock, random)
        observers = Observers(self._apply, warn=self.warnings[device].append)
        storage = self.disks[device].open(file, random, fresh)
        with trio.CancelScope() as self._scopes[device]:
            async with serve_device(file, storage, observers, platform) as self.services[device]:
                task_status.started()
                await trio.sleep_forever()


def play(files, script, seed=0):
    simulation = Simulation(seed, PATIENCE)

    async def main():
        async with trio.open_nursery() as tasks:
            await script(Devices(files, simulation, tasks))
            tasks.cancel_scope.cancel()

    simulation.run(main, 100 * PATIENCE)
