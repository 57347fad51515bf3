"""Recognising a max-min or a packing LP among linear models."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fairmesh.errors import InputError, assume, errors_in, quote, quote_some, warn_left_out
from fairmesh.files import PathLike
from fairmesh.importers.models.dialects import CONSTANT
from fairmesh.importers.models.exported import read_exported
from fairmesh.importers.models.highs_reader import Model, read_model
from fairmesh.importers.models.relaxation import require_same_optimum
from fairmesh.problem.instance import Instance
from fairmesh.reading.names import Namer
from fairmesh.reading.text import read_text

Terms = dict[str, float]
Limit = tuple[str, Terms, float]  # A name, and terms whose sum is at most a number.

_WRITERS_CONSTANTS = (CONSTANT, "Constant", "__dummy")
_FORMS = (
    "A row must limit a sum of terms that are 0 or more, or hold the objective below such a sum"
)


def lp(path: PathLike) -> Instance:
    """ω is the model's objective, as a maximum and without any constant."""
    with errors_in(path):
        model = read_model(text := read_text(path))
        if exported := read_exported(text, model):
            return exported
        constants = _constants(model)
        gains = {
            name: gain
            for name, gain in zip(model.columns, model.gains.tolist(), strict=True)
            if gain and name not in constants
        }
        if len(gains) < 2:
            _require_gains(gains)  # Or a wrong sense would be blamed on a party's row.
        constants |= _absorb_slacks(model, gains)
        limits = list(_limits(model, constants))
        level = _level(gains, limits)
        resources, parties = _sort_rows(model, limits, level, gains)
        _require_from_zero(model, limits, gains, level)
        _require_gains(gains)
        if level is None:
            parties = {"objective": {"agents": gains}}
        instance = Instance(*_without_the_stopped(resources, parties))
        if level is not None:
            require_same_optimum(model, level, parties)
    if model.integers:
        relaxed = quote_some(model.integers)
        warnings.warn(
            f"integer variables were relaxed, and may be fractions: {relaxed}.", stacklevel=2
        )
    if level is None:
        assume("This is a packing LP: its objective is the one party.")
    else:
        assume(f"This is a max-min LP: each row that holds {quote(level)} down is a party.")
    terms = zip(model.columns, model.gains.tolist(), strict=True)
    if model.offset or any(gain * constants.get(name, 0) for name, gain in terms):
        assume("ω leaves out the objective's constant.")
    return instance


def _constants(model: Model) -> Terms:
    """Variables that a bound fixes, unless one is the whole objective."""
    fixed = model.lower == model.upper
    if np.count_nonzero(model.gains) == 1:
        fixed &= (model.gains == 0) | (model.upper == 0)
    constants = {model.columns[c]: float(model.lower[c]) for c in np.flatnonzero(fixed)}
    warn_left_out("variables that are fixed", [n for n in constants if n not in _WRITERS_CONSTANTS])
    return constants


def _absorb_slacks(model: Model, gains: Terms) -> Terms:
    """Turn an equation with a slack, as Gurobi writes a range, into the range and a slack of 0."""
    by_column, slacks = model.matrix.tocsc(), []
    lone = (np.diff(by_column.indptr) == 1) & (model.gains == 0) & (model.lower < model.upper)
    level = model.columns.index(next(iter(gains))) if len(gains) == 1 else None
    of_level = None if level is None else by_column[:, [level]].toarray().ravel()
    for column in np.flatnonzero(lone)[::-1]:
        entry = by_column.indptr[column]
        row, factor = by_column.indices[entry], by_column.data[entry]
        if model.row_lower[row] != model.row_upper[row]:
            continue
        if of_level is not None and factor * of_level[row] < 0 and not model.row_upper[row]:
            continue  # It serves a party.
        least, most = sorted((factor * model.lower[column], factor * model.upper[column]))
        model.row_lower[row] -= most
        model.row_upper[row] -= least
        model.lower[column] = model.upper[column] = 0
        slacks.append(model.columns[column])
    if slacks:
        assume(f"Variables that only take up an equation's slack are gone: {quote_some(slacks)}.")
    return dict.fromkeys(slacks, 0)


def _limits(model: Model, constants: Terms) -> Iterator[Limit]:
    """Each side of each row, and then each upper bound."""
    matrix, namer = model.matrix, Namer(model.rows)
    starts, values = matrix.indptr.tolist(), matrix.data.tolist()
    names = [model.columns[column] for column in matrix.indices.tolist()]
    for row, name in enumerate(model.rows):
        span = slice(starts[row], starts[row + 1])
        terms = dict(zip(names[span], values[span], strict=True))
        shift = sum(
            terms.pop(fixed) * constants[fixed] for fixed in terms.keys() & constants.keys()
        )
        lower, upper = float(model.row_lower[row]) - shift, float(model.row_upper[row]) - shift
        if upper < np.inf:
            yield name, terms, upper
        if lower > -np.inf:
            yield name, {variable: -value for variable, value in terms.items()}, -lower
    bounded = [c for c in np.flatnonzero(model.upper < np.inf) if model.columns[c] not in constants]
    if bounded:
        assume("Each upper bound on a variable became a resource.")
    for column in bounded:
        variable = model.columns[column]
        yield namer(f"bound on {variable}"), {variable: 1.0}, float(model.upper[column])


def _level(gains: Terms, limits: list[Limit]) -> str | None:
    """The variable that stands for ω, if this is a max-min LP."""
    if len(gains) != 1:
        return None
    ((variable, gain),) = gains.items()
    held = (terms.get(variable, 0) > 0 > min(terms.values()) for _, terms, _ in limits if terms)
    return variable if gain > 0 and any(held) else None


def _sort_rows(
    model: Model, limits: list[Limit], level: str | None, gains: Terms
) -> tuple[dict[str, Any], dict[str, Any]]:
    resources, parties, others = {}, {}, []
    for name, terms, limit in limits:
        if level and len(terms) > 1 and [v for v, value in terms.items() if value > 0] == [level]:
            if limit:
                raise InputError(
                    f"row {quote(name)} has the constant {abs(limit):g} beside {quote(level)}. "
                    f"{_FORMS}."
                )
            members = {variable: -value for variable, value in terms.items() if variable != level}
            parties[name] = {"demand": terms[level] / gains[level], "agents": members}
        else:
            others.append((name, terms, limit))
    equations = {model.rows[row] for row in np.flatnonzero(model.row_lower == model.row_upper)}
    # A party's other side, if it has one, is left to require_same_optimum.
    for name, terms, limit in [other for other in others if other[0] not in parties]:
        row, signs = f"row {quote(name)}", {value > 0 for value in terms.values()}
        if True not in signs and limit >= 0:
            continue  # It always holds.
        if name in equations and (limit or len(signs) > 1):
            raise InputError(f"{row} is an equation. {_FORMS}.")
        if True not in signs or limit < 0:
            raise InputError(f"{row} sets a minimum, or cannot be met. {_FORMS}.")
        for variable, value in terms.items():
            if value < 0 or (variable == level and len(terms) > 1):
                raise InputError(
                    f"{row} has a term in {quote(variable)} of the wrong sign. {_FORMS}."
                )
        resources[name] = {"capacity": limit, "agents": terms}
        if level and level in terms:  # A cap on ω is a party with an agent of its own.
            parties[name] = {"demand": 1 / gains[level], "agents": {level: 1}}
    return resources, parties


def _require_from_zero(model: Model, limits: list[Limit], gains: Terms, level: str | None) -> None:
    used = set(gains).union(*(terms for _, terms, _ in limits)) - {level}
    alone = [terms for _, terms, limit in limits if len(terms) == 1 and not limit]
    floored = {variable for terms in alone for variable, value in terms.items() if value < 0}
    for name, lower in zip(model.columns, model.lower.tolist(), strict=True):
        if name in used and (lower > 0 or (lower < 0 and name not in floored)):
            raise InputError(
                f"variable {quote(name)} has the lower bound {lower:g}. Let it start at 0."
            )


def _require_gains(gains: Terms) -> None:
    if not gains:
        raise InputError("the objective is empty, or all of it is fixed. Give one to maximise.")
    for variable, gain in gains.items():
        if gain < 0:
            raise InputError(
                f"the objective's term in {quote(variable)} is a cost. Every term must be a gain. "
                "If the model is to be maximised, say so in the file."
            )


def _without_the_stopped(
    resources: dict[str, Any], parties: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A limit of 0 holds its variables at 0. They stay only if a party would have no other."""
    stopped = {v for row in resources.values() if not row["capacity"] for v in row["agents"]}
    if any(row["agents"].keys() <= stopped for row in parties.values()):
        warnings.warn(
            "a limit of 0 holds all of a party's variables at 0, so ω is 0.", stacklevel=3
        )
        return resources, parties
    warn_left_out("variables that a limit of 0 holds at 0", sorted(stopped))
    for row in (*resources.values(), *parties.values()):
        row["agents"] = {v: value for v, value in row["agents"].items() if v not in stopped}
    return {name: row for name, row in resources.items() if row["capacity"]}, parties
