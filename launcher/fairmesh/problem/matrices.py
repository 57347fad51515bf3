"""The rows of an instance, from its matrices A and C."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fairmesh.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Names = Sequence[str] | None


def to_rows(
    A: Any, C: Any, agents: Names, resources: Names, parties: Names
) -> tuple[list[str], dict[str, Any], dict[str, Any]]:
    """The names of the columns, and then the resources and the parties as a file has them."""
    uses, gains = _sparse("A", A), _sparse("C", C)
    if uses.shape[1] != gains.shape[1]:
        raise InputError(
            f"A has {uses.shape[1]} columns and C has {gains.shape[1]}. "
            "Give each one column for every agent."
        )
    columns = _names("agents", agents, "x", uses.shape[1])
    return (
        columns,
        _rows(uses, _names("resources", resources, "r", uses.shape[0]), columns),
        _rows(gains, _names("parties", parties, "p", gains.shape[0]), columns),
    )


def _sparse(name: str, matrix: Any) -> "csr_array[np.float64]":
    from scipy.sparse import csr_array  # Slow to import, and a run needs none.

    try:
        given = csr_array(matrix, copy=True)
        sparse = given.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of real numbers: {error}.") from None
    if sparse.ndim != 2:
        raise InputError(f"{name} must have two dimensions. Write a single row as [[...]].")
    sparse.sum_duplicates()
    return sparse


def _names(argument: str, given: Names, prefix: str, count: int) -> list[str]:
    if given is None:
        digits = len(str(count - 1))
        return [f"{prefix}{number:0{digits}}" for number in range(count)]
    if len(given) != count or len(set(given)) != count:
        raise InputError(f"{argument} must hold {count} different names, to match the matrices.")
    return list(given)


def _rows(matrix: "csr_array[np.float64]", names: list[str], agents: list[str]) -> dict[str, Any]:
    pairs = list(zip([agents[v] for v in matrix.indices], matrix.data.tolist(), strict=True))
    starts = matrix.indptr.tolist()
    return {
        name: {"agents": dict(pairs[starts[row] : starts[row + 1]])}
        for row, name in enumerate(names)
    }
