"""Reading back a model that fairmesh wrote, with its limits, idle parties and outages."""

from typing import Any

from fairmesh.errors import InputError
from fairmesh.importers.models.highs_reader import Model
from fairmesh.problem.instance import Instance
from fairmesh.problem.mps import FIRST_LINE, LEVEL, LIMIT_PREFIX, write_mps


def read_exported(text: str, model: Model) -> Instance | None:
    """The instance of version 2 whose export this is. None for any other, or once it is edited."""
    if not text.startswith(FIRST_LINE):
        return None
    resources: dict[str, Any] = {}
    parties: dict[str, Any] = {}
    starts, values = model.matrix.indptr.tolist(), model.matrix.data.tolist()
    columns = [model.columns[column] for column in model.matrix.indices.tolist()]
    for row, name in enumerate(model.rows):
        span = slice(starts[row], starts[row + 1])
        terms = dict(zip(columns[span], values[span], strict=True))
        most, party = float(model.row_upper[row]), name.removeprefix(LIMIT_PREFIX)
        if model.row_lower[row] == 0:
            parties[name] = {"demand": abs(terms.pop(LEVEL, 0.0)), "agents": terms}
        elif party in parties:
            parties[party]["limit"] = most
        else:
            resources[name] = {"capacity": most, "agents": terms}
    try:
        document = (instance := Instance(resources, parties)).to_dict()
    except InputError:
        return None
    unedited = sorted(write_mps(document).splitlines()) == sorted(text.splitlines())
    return instance if unedited and document["version"] > 1 else None
