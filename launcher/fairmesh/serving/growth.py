"""Refusing a patch that would make a service too large for its algorithm or its machine."""

from fairmesh.algorithms import require_suited
from fairmesh.planning import limits
from fairmesh.planning.deployment import Deployment
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.serving.patches import Revision
from fairmesh_protocol.algorithms import Averaging, Balance

GROWTH_MIN = 0.005  # Of the coefficients. A check reads them all, so it waits for this many more.


class GrowthCheck:
    def __init__(self, deployment: Deployment) -> None:
        self._deployment, self._unchecked = deployment, 0

    def require_fitting(self, before: Revision, after: Revision) -> None:
        deployment = self._deployment
        algorithm, layout, cluster = deployment.algorithm, deployment.layout, deployment.cluster
        if (
            algorithm.oblivious
            and isinstance(algorithm, Averaging | Balance)
            and after.party_count > 1
        ):
            require_suited(algorithm, after.instance)
        grown = self._unchecked + max(after.coefficient_count - before.coefficient_count, 0)
        counted = not cluster.hosts and layout.mode != "workers"
        if grown > GROWTH_MIN * after.coefficient_count and (
            counted or isinstance(algorithm, Averaging)
        ):
            graph, grown = Hypergraph(after.instance, algorithm.oblivious), 0
            limits.require_radius(graph, algorithm, cluster.cores)
            if counted and after.agent_count > before.agent_count:
                limits.count_processes(graph, layout.mode, len(layout.workers))
        self._unchecked = grown
