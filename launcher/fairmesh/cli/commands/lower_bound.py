import json
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import click

import fairmesh
from fairmesh.cli import flags
from fairmesh.cli.exits import finish
from fairmesh.errors import InputError, printable

if TYPE_CHECKING:
    from fairmesh.lower_bound.experiment import Experiment


@click.command("lower-bound")
@click.option("-d", "d", default=2, show_default=True, help="A resource has d + 1 agents.")
@click.option("-D", "D", default=2, show_default=True, help="A party has up to D + 1 agents.")
@flags.count("--horizon", "The local horizon r.  [default: the least that the algorithm needs]")
@flags.count("--depth", "Hypertrees have twice this many levels.  [default: horizon + 1]")
@flags.algorithm("safe, averaging, balance", "safe")
@flags.mode("no network")
@click.option("--save-s", metavar="FILE", help="Save the instance S.")
@click.option("--save-s-prime", metavar="FILE", help="Save the instance S′.")
@flags.as_json
def lower_bound(
    d: int,
    D: int,
    horizon: int | None,
    depth: int | None,
    mode: str | None,
    workers: int | None,
    save_s: str | None,
    save_s_prime: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Play the proof of Theorem 1 against an algorithm.

    With -D 1 every coefficient is 1, which is Corollary 2.
    """
    from fairmesh.algorithms import choose_algorithm
    from fairmesh.cli import display
    from fairmesh.lower_bound.construction import Parameters
    from fairmesh.lower_bound.experiment import horizon_for, margin_for, run_experiment

    for target in filter(None, (save_s, save_s_prime)):
        flags.require_outputs([], target)
    if save_s and save_s == save_s_prime:
        raise InputError("S and S′ would overwrite each other. Name two files.")
    if not any(options.values()):
        options["algorithm"] = "safe"
    with display.showing_progress() as progress:
        margin = margin_for(choose_algorithm(**options))
        needed = horizon_for(margin)
        horizon = needed if horizon is None else horizon
        if horizon < needed:
            raise InputError(
                f"this algorithm needs the horizon {needed}, or it could tell S from S′. "
                "Raise --horizon, or give it fewer --rounds or a smaller --radius."
            )
        parameters = Parameters(d, D, horizon, horizon + 1 if depth is None else depth)
        options.update(exact=False, progress=progress)
        if mode is None and workers is None:
            compute = partial(fairmesh.solve, **options)
        else:
            compute = partial(fairmesh.run, mode=mode, workers=workers, **options)
        found = run_experiment(parameters, margin, compute, progress)
        for path, instance in ((save_s, found.s), (save_s_prime, found.s_prime)):
            if path:
                instance.save(path)
    if as_json:
        click.echo(json.dumps(_document(found)))
    else:
        display.show(_facts(found), display.findings_table(found.checks))
    finish(found.passed)


def _document(found: "Experiment") -> dict[str, Any]:
    import msgspec

    return {
        **asdict(found.parameters),
        "algorithm": found.algorithm,
        "agents_in_s": len(found.s.agents),
        "agents_in_s_prime": len(found.s_prime.agents),
        "tree": found.tree,
        "delta": found.delta,
        "omega": found.omega,
        "optimum": found.optimum,
        "ratio": 1 / found.omega if found.omega else None,
        "finite_bound": found.parameters.finite_bound,
        "limit": found.parameters.limit,
        "passed": found.passed,
        "checks": msgspec.to_builtins(found.checks),
    }


def _facts(found: "Experiment") -> dict[str, str]:
    given = found.parameters
    optimum = f"; the optimum is {found.optimum:.6g}" if found.optimum else ""
    theorem = "Corollary 2, with all coefficients 1" if given.D == 1 else "Theorem 1"
    return {
        "Parameters": f"d = {given.d}, D = {given.D}, horizon {given.horizon}, depth {given.depth}",
        "S": f"{len(found.s.agents):,} agents in {found.trees:,} hypertrees, "
        f"on a graph Q of degree {given.degree}",
        "S′": f"{len(found.s_prime.agents):,} agents around the tree p = {found.tree}, "
        f"where δ(p) = {found.delta:.6g}",
        "On S′": f"{printable(found.algorithm)} reaches ω = {found.omega:.6g}, "
        f"where x̂ gives 1{optimum}",
        "Measured ratio": f"{1 / found.omega:.4f}" if found.omega else "infinite",
        "Section 4.6": f"{given.finite_bound:.4f} is forced at this depth",
        "Limit": f"{given.limit:.4f} is forced as the depth grows ({theorem})",
    }
