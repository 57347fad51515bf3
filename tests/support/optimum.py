"""The optimum from scipy's HiGHS, straight from the file's numbers."""

from scipy.optimize import linprog
from scipy.sparse import dok_array


def highs_optimum(instance):
    document = instance.to_dict()
    column = {agent: place for place, agent in enumerate(instance.agents)}
    omega, rows = len(column), []
    for row in (*document["resources"].values(), *document["parties"].values()):
        entries = {column[agent]: value for agent, value in row["agents"].items()}
        if (most := row.get("capacity", row.get("limit"))) is not None:
            rows.append((entries, most))
        if row.get("demand"):
            rows.append(({v: -value for v, value in entries.items()} | {omega: row["demand"]}, 0))
    if not any(omega in entries for entries, _ in rows):
        return 0.0
    matrix = dok_array((len(rows), omega + 1))
    for place, (entries, _) in enumerate(rows):
        for agent, value in entries.items():
            matrix[place, agent] = value
    return -linprog([0] * omega + [-1], matrix, [most for _, most in rows]).fun
