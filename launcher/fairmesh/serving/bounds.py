"""A service's upper bound, from weights and prices that were reported at different times."""

from collections.abc import Mapping, Sequence

import numpy as np

from fairmesh.checking.ball_bounds import prove_near
from fairmesh.checking.certificates import LOOSE, Proof, prove
from fairmesh.problem.instance import Instance
from fairmesh_protocol.algorithms import Balance
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.program import Algorithm, Duals
from fairmesh_protocol.service.rows import LIMIT, PARTY, RESOURCE, Key

BALL_AGENTS_MAX = 1000


class Prover:
    def __init__(self, algorithm: Algorithm) -> None:
        self._algorithm = algorithm
        self._best: dict[Key, float] = {}  # The last certificate, which bounds any revision.

    def prove(
        self, instance: Instance, reported: Sequence[Mapping[Key, float]], x: Floats, thorough: bool
    ) -> Proof | None:
        algorithm, program = self._algorithm, instance.program
        places = {key: place for place, key in enumerate(row_keys(instance))}
        *latest, best = (_in_place(d, places, instance) for d in (*reported, self._best))
        latest = [d for d in latest if len(d.resources if algorithm.oblivious else d.parties)]
        candidates = [
            algorithm.certify(latest) if latest else None,
            best if len(best.parties) else None,
        ]
        proofs = [proof for duals in candidates if (proof := prove(instance, duals, x))]
        # Prices from different epochs do not quite fit where their regions meet.
        loose = all(proof.bound > LOOSE * program.omega(x) for proof in proofs)
        if thorough and loose and isinstance(algorithm, Balance):
            proofs += filter(None, [prove_near(instance, x, BALL_AGENTS_MAX)])
        proof = min(proofs, key=lambda each: each.bound, default=None)
        if proof and proof.bound:
            found = proof.certificate
            kinds = {
                PARTY: found.party_weights,
                RESOURCE: found.resource_prices,
                LIMIT: found.limit_prices,
            }
            self._best = {
                (kind, name): dual for kind in kinds for name, dual in kinds[kind].items()
            }
        return proof


def row_keys(instance: Instance) -> list[Key]:
    """Of the program's resources, and then of its parties."""
    program, parties = instance.program, instance.parties
    return [
        *((RESOURCE, name) for name in instance.resources.names_of(program.resource_rows)),
        *((LIMIT, name) for name in parties.names_of(program.limit_rows)),
        *((PARTY, name) for name in program.parties.names),
    ]


def _in_place(duals: Mapping[Key, float], places: Mapping[Key, int], instance: Instance) -> Duals:
    """Without the rows that the program no longer has."""
    rows = np.fromiter((places.get(key, -1) for key in duals), np.int64, len(duals))
    order, first_party = rows.argsort(), len(instance.program.resources.names)
    rows, values = rows[order], np.fromiter(duals.values(), np.float64, len(duals))[order]
    resources, parties = (rows >= 0) & (rows < first_party), rows >= first_party
    return Duals(rows[parties] - first_party, values[parties], rows[resources], values[resources])
