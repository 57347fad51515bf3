"""Choosing an algorithm: from the user's words to what agents are asked to run."""

import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fairmesh.errors import InputError, printable, quote, require_count
from fairmesh.problem.instance import Instance
from fairmesh.reading.documents import as_float, describe
from fairmesh_protocol.agent import Agent
from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.algorithms.balance.algorithm import DEFAULT_ROUNDS
from fairmesh_protocol.algorithms.per_agent import PerAgent, describe_exception
from fairmesh_protocol.limits import RADIUS_MAX, ROUNDS_MAX
from fairmesh_protocol.program import Algorithm
from fairmesh_runtime.agent.user_code import Function, Imported, read_source, with_rounds

DEFAULT_RADIUS = 2
DEFAULT_ROUNDS_CAP = 20_000  # With --gap.
CENTRAL = {"exact": "one central LP", "leximin": "a series of central LPs"}

AlgorithmName = str | Callable[..., Any] | None


class InProcessFunction(PerAgent, frozen=True):
    """A function that need not be importable, since no other process will run it."""

    given: Callable[..., Any]

    @property
    def label(self) -> str:
        return getattr(self.given, "__name__", "a function")

    @property
    def function(self) -> Callable[[Agent], Any]:
        return with_rounds(self.given, self.rounds)


def choose_algorithm(
    algorithm: AlgorithmName,
    radius: int | None = None,
    rounds: int | None = None,
    fill: bool = False,
    oblivious: bool = False,
    gap: float | None = None,
) -> Algorithm:
    implied = (
        "averaging"
        if rounds is None and gap is None and (radius is not None or fill)
        else "balance"
    )
    name = implied if algorithm is None else algorithm
    if radius is not None:
        require_count("the radius", radius, 1, RADIUS_MAX)
    if name == "averaging":
        warn_unused(name, rounds=rounds, gap=gap)
        return Averaging(int(radius or DEFAULT_RADIUS), bool(fill), oblivious=bool(oblivious))
    if name == "balance":
        warn_unused(name, radius=radius, fill=fill)
        if gap is not None and not 0 < as_float(gap) < 1:
            raise InputError(f"the gap is {describe(gap)}. Make it above 0 and below 1.")
        usual = DEFAULT_ROUNDS if gap is None else DEFAULT_ROUNDS_CAP
        rounds = usual if rounds is None else rounds
        require_count("the number of rounds", rounds, 2 if oblivious else 1, ROUNDS_MAX)
        return Balance(int(rounds), gap and float(gap), oblivious=bool(oblivious))
    if name == "safe":
        warn_unused(name, radius=radius, rounds=rounds, fill=fill, gap=gap)
        return Safe(oblivious=bool(oblivious))
    if isinstance(name, str) and name in CENTRAL:
        raise InputError(f"{name} is {CENTRAL[name]}, which agents cannot run. Use solve.")
    chosen = _user_algorithm(name, rounds, bool(oblivious))
    warn_unused(chosen.label, radius=radius, fill=fill, gap=gap)
    return chosen


def warn_unused(subject: str, **options: object) -> None:
    """Warn and go on, so that one set of flags can serve a sweep over algorithms or modes."""
    for option, value in options.items():
        if value is not None and value is not False:
            warnings.warn(f"{printable(subject)} has no use for --{option}.", stacklevel=2)


def require_suited(algorithm: Algorithm, instance: Instance) -> None:
    count = len(instance.program.parties.names)
    if algorithm.oblivious and isinstance(algorithm, Averaging | Balance) and count > 1:
        raise InputError(
            f"with --oblivious, {algorithm.label} needs a single party, and there are {count:,}: "
            "agents that cannot talk to their parties cannot tell which is worst off. "
            "Use safe, or leave out --oblivious."
        )


def for_other_processes(algorithm: Algorithm) -> Algorithm:
    """The same algorithm by a name that agents can look up. Functions are never pickled."""
    if not isinstance(algorithm, InProcessFunction):
        return algorithm
    function = algorithm.given
    module = inspect.getmodule(function)
    at_top_level = getattr(module, algorithm.label, None) == function
    if not module or module.__name__ == "__main__" or not at_top_level:
        raise InputError(
            f"agents in other processes cannot import {quote(algorithm.label)}. Define it at the "
            "top level of a file of its own, or use solve."
        )
    source = module.__name__ if module.__package__ else inspect.getfile(module)
    return _user_algorithm(f"{source}:{algorithm.label}", algorithm.rounds, algorithm.oblivious)


def _user_algorithm(name: AlgorithmName, rounds: int | None, oblivious: bool) -> PerAgent:
    if callable(name):
        return InProcessFunction(_rounds_of(name, rounds), name, oblivious=oblivious)
    if not _is_reference(str(name)):
        raise InputError(
            f"there is no algorithm {quote(str(name))}. Use balance, averaging or safe, "
            "or name your own as file.py:function or module:function."
        )
    code = find_function(str(name), "algorithm")
    return Imported(_rounds_of(code.function, rounds), code, oblivious=oblivious)


def _is_reference(text: str) -> bool:
    origin, _, attribute = text.rpartition(":")
    return bool(origin) and attribute.isidentifier()


def find_function(reference: str, role: str) -> Function:
    if not _is_reference(reference):
        raise InputError(f"name the {role} as file.py:function or module:function.")
    origin = reference.rpartition(":")[0]
    folder = Path(origin).parent if origin.endswith(".py") else Path()
    search_path = [str(Path(entry).resolve()) for entry in [*sys.path, str(folder)]]
    try:
        code = Function(reference, search_path, read_source(reference))
        _ = code.function
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load the {role} {quote(reference)}: "
            f"{printable(describe_exception(error))}. Correct the name or the code."
        ) from error
    return code


def _rounds_of(function: Any, rounds: int | None) -> int:
    """As asked, or else the default of the function's `rounds` parameter."""
    try:
        signature = inspect.signature(function)
        signature.bind(None, **({"rounds": 0} if "rounds" in signature.parameters else {}))
    except (TypeError, ValueError):
        raise InputError(
            "an algorithm must be a function of (agent) or (agent, rounds). Define it so."
        ) from None
    declared = signature.parameters.get("rounds")
    if rounds is None and declared and declared.default is not declared.empty:
        rounds = declared.default
    if rounds is None and (declared or inspect.isgeneratorfunction(function)):
        raise InputError(
            "the algorithm does not say how many rounds it plays. "
            "Give it a parameter such as rounds=10, or add --rounds."
        )
    require_count("the number of rounds", rounds or 0, 0, ROUNDS_MAX)
    return int(rounds or 0)
