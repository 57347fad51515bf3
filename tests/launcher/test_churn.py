"""A service whose agents are each a block, while guests come and go faster than it can settle."""

import trio

from fairmesh import Instance
from fairmesh.chaos.random_patches import join
from fairmesh.chaos.simulated_workers import SimulatedPool
from fairmesh.planning.deployment import plan_deployment
from fairmesh.serving.resume import resume
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh.threads import first_of
from fairmesh_protocol.algorithms import Safe
from fairmesh_runtime.faults.simulator import Simulation

GUESTS = 6  # At a time.


def test_residents_keep_their_due_though_guests_take_shares_away_with_them():
    link = {"link": {"capacity": 90, "agents": {"a": 1, "b": 1}}}
    instance = Instance(link, {agent: {"agents": {agent: 1}} for agent in "ab"})
    deployment = plan_deployment(instance, Safe(), "tasks", None, None, 10, serving=True)
    simulation, values, last_values = Simulation(0, 10), {}, []

    async def limit(agent, value):
        values[agent] = value
        assert sum(values.values()) <= 90 + 1e-6

    async def compute(function):
        return function()

    async def come_and_go():
        revision = supervisor.inputs.revision
        await trio.sleep(1)
        for n in range(50):
            supervisor.offer(revision := revision.patched(join(f"guest{n}", {"link": 1})))
            await trio.sleep(0.05)
            if n >= GUESTS:
                last_values.append(values[leaver := f"guest{n - GUESTS}"])
                supervisor.offer(revision := revision.patched(revision.without([leaver])))
            await trio.sleep(0.05)

    inputs, pool = (
        resume(deployment, None, None, True, False),
        SimulatedPool(deployment, simulation),
    )
    supervisor = ServiceSupervisor(deployment, pool, inputs, ServiceSettings(compute, limit))
    simulation.run(lambda: first_of(supervisor.run, come_and_go), 60)
    assert min(values["a"], values["b"], *last_values[-10:]) > 0.7 * 90 / (3 + GUESTS)
