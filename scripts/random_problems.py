"""The default step and the bound of `solve`, on random problems with independent truths.

Usage: python -m scripts.random_problems [--problems 1000] [--solves 200] [--habitats 200]
"""

import click
import jax
import numpy as np

from tests.support import random_problems

# The fewest steps are sought for one problem in so many, since that takes a run for each try.
_SEARCHED = 10


@click.command(help=__doc__)
@click.option("--problems", default=1000)
@click.option("--solves", default=200)
@click.option("--habitats", default=200)
@click.option("--first", default=0, help="The first seed.")
def main(problems: int, solves: int, habitats: int, first: int) -> None:
    errors, warned, ratios, shortened, answers = [], 0, [], [], []
    for seed in range(first, first + problems):
        case = random_problems.case(seed)
        error, steps, messages = random_problems.error_of(case)
        warned += bool(messages)
        errors += [error] * (not messages)
        if messages or error > 0.03:
            print(f"{case.name}: {error:.1%} off with {steps} steps", *messages, flush=True)
        elif seed % _SEARCHED == 0:
            ratios.append(steps / random_problems.fewest_steps(case, steps))
            shortened += ratios[-1:] * random_problems.is_shortened(case)
            print(f"{case.name}: {steps} steps, {ratios[-1]:.1f} times the fewest", flush=True)
        _forget_programs(seed)
    if problems:
        silent = [int(np.sum(np.array(errors) > limit)) for limit in (0.03, 0.05)]
        print(f"Of {problems} problems, {warned} warned")
        print(f"With no warning, {silent[0]} were over 3% off, and {silent[1]} over 5%")
    for which, found in ("in all", ratios), ("with a shortened step", shortened):
        if found:
            spread = f"median {np.median(found):.1f}, worst {max(found):.0f}"
            print(f"Steps over the fewest, for {len(found)} {which}: {spread}")
    for seed in range(first, first + solves):
        case = random_problems.case(seed, is_on_network=True)
        answers.append(random_problems.solved(case, seconds=10))
        if not all(answers[-1]):
            print(f"{case.name}: converged, covered = {answers[-1]}", flush=True)
        _forget_programs(seed)
    if solves:
        converged, covered = np.sum(answers, axis=0)
        print(f"Of {solves} solves: {converged} converged, and {covered} bounds cover the truth")
    if habitats:
        _try_habitats(range(first, first + habitats))


def _try_habitats(seeds: range) -> None:
    errors, is_warned = np.zeros(len(seeds)), np.zeros(len(seeds), bool)
    for k, seed in enumerate(seeds):
        case = random_problems.habitat(seed)
        errors[k], messages = random_problems.habitat_error(case)
        is_warned[k] = bool(messages)
        print(f"{case.name}: {errors[k]:.1%} off", *messages, flush=True)
        _forget_programs(seed)
    needless = (errors[is_warned] < 0.03).sum()
    print(f"Of {len(seeds)} habitats, {is_warned.sum()} warned, {needless} of them within 3%")
    print(f"With no warning, the worst was {errors[~is_warned].max(initial=0):.1%} off")


def _forget_programs(seed: int) -> None:
    """Thousands of loaded kernels would exhaust the process's memory mappings."""
    if seed % 100 == 99:
        jax.clear_caches()


if __name__ == "__main__":
    main()
