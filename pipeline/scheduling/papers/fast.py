"""Mo et al.'s FAST (sections 4 and 5): serve the most riders with a quota of departures for each pattern.

With a quota for each pattern the constraint is a matroid, so greedy is sure of a half of the
optimum, and not of the 1 - 1/e that the paper states.
"""

from collections.abc import Callable

import numpy as np
import polars as pl
from pydantic import Field

from pipeline.foundation.arrays import Ints, firsts, integers, kernel, owners
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import BARRED, choose, release
from pipeline.scheduling.papers.quota import Quota, QuotaParameters
from pipeline.scheduling.problem import Problem, Solution


class PartParameters(QuotaParameters):
    """Adds `rho`: how much a cluster's riders may overlap with other clusters' before it is merged with one."""

    rho: float = Field(0.2, ge=0, le=1)


class ProPartParameters(PartParameters):
    """Adds `epsilon`: how fast the threshold on gains falls. Higher is quicker, and less exact."""

    epsilon: float = Field(0.01, gt=0, lt=1)


def greedy(problem: Problem, parameters: QuotaParameters) -> Solution:
    """Greedy maximum coverage: take the departure that serves the most new riders, until the quotas are full."""
    quota = Quota(problem, parameters, parameters.departures, parameters.routes)
    return quota.solution(
        pick_greedily(quota.coverage, quota.patterns, problem.slots, quota.departures), parameters.bound_rounds
    )


def part_greedy(problem: Problem, parameters: PartParameters) -> Solution:
    """Partition the patterns into clusters that share few riders, and run `greedy` on each alone."""
    return _by_clusters(problem, parameters, pick_greedily)


def pro_part_greedy(problem: Problem, parameters: ProPartParameters) -> Solution:
    """As `part_greedy`, but by threshold greedy: each pass takes every departure whose gain is over a bar."""

    def pick(coverage: Coverage, patterns: Ints, slots: int, departures: Ints) -> Ints:
        candidates = (patterns[:, None] * slots + np.arange(slots)).ravel()
        candidates = candidates[np.argsort(-coverage.gain[candidates], kind="stable")]
        return _pick_progressively(
            coverage, candidates, coverage.gain[candidates], slots, departures, parameters.epsilon
        )

    return _by_clusters(problem, parameters, pick)


@kernel
def pick_greedily(coverage: Coverage, patterns: Ints, slots: int, quota: Ints) -> Ints:
    """Algorithm 1 as a lazy greedy: gains only fall, so a pattern's last best gain bounds its next."""
    chosen, count = np.empty(quota[patterns].sum(), np.int64), 0
    left, bound = quota[patterns], np.full(len(patterns), BARRED)
    while len(patterns) and bound.max() > 0:
        place = np.argmax(bound)
        first = patterns[place] * slots
        best = first + np.argmax(coverage.gain[first : first + slots])
        if coverage.gain[best] < bound[place]:
            bound[place] = coverage.gain[best]
            continue
        choose(coverage, best)
        chosen[count] = best
        count += 1
        left[place] -= 1
        if not left[place]:
            bound[place] = 0
    return chosen[:count]


@kernel
def _pick_progressively(
    coverage: Coverage, candidates: Ints, first_gain: Ints, slots: int, quota: Ints, epsilon: float
) -> Ints:
    """Function 1, with the step that its listing omits: after each pass the bar falls by 1 + epsilon."""
    chosen, count = np.empty(len(candidates), np.int64), 0
    taken = np.zeros(len(coverage.gain) // slots, np.int64)
    bar = float(first_gain[0])
    while bar > 0:
        for place, departure in enumerate(candidates):
            if first_gain[place] < bar:
                break
            if coverage.gain[departure] >= bar and taken[departure // slots] < quota[departure // slots]:
                choose(coverage, departure)
                chosen[count] = departure
                count += 1
                taken[departure // slots] += 1
        bar = min(np.ceil(bar / (1 + epsilon)), bar - 1)  # gains are whole, so a smaller fall finds nothing new
    return chosen[:count]


def _by_clusters(
    problem: Problem, parameters: PartParameters, pick: Callable[[Coverage, Ints, int, Ints], Ints]
) -> Solution:
    """Algorithm 3: each cluster is planned as if no other were there."""
    quota = Quota(problem, parameters, parameters.departures, parameters.routes)

    def alone(patterns: Ints, pick: Callable[[Coverage, Ints, int, Ints], Ints]) -> tuple[Ints, int]:
        chosen = pick(quota.coverage, patterns, problem.slots, quota.departures)
        return chosen, sum(release(quota.coverage, departure) for departure in chosen)

    served_alone = integers([alone(integers([pattern]), pick_greedily)[1] for pattern in quota.patterns])
    clusters = partition(problem, quota.patterns, served_alone, parameters.rho)
    chosen = integers(np.concatenate([[], *(alone(cluster, pick)[0] for cluster in clusters)]))
    for departure in chosen:
        choose(quota.coverage, departure)
    return quota.solution(chosen, parameters.bound_rounds, clusters=len(clusters))


def partition(problem: Problem, patterns: Ints, served: Ints, rho: float) -> list[Ints]:
    """Algorithm 2: merge clusters until none shares more than rho times the riders that it can serve."""
    riders = problem.riders
    pools = (
        pl.DataFrame(
            {"pair": owners(riders.choices.first), "pattern": problem.network.call_pattern[riders.choices.board]}
        )
        .group_by("pair")
        .agg(pl.col("pattern").unique().sort())
        .with_columns(riders=pl.lit(pl.Series(np.diff(riders.first))).gather("pair"))
        .group_by("pattern")
        .agg(pl.col("riders").sum())
    )
    weight, served = integers(pools["riders"]), served.copy()
    member = integers(pools["pattern"].explode().drop_nulls())
    pool = owners(firsts(integers(pools["pattern"].list.len())))
    clusters = [[pattern] for pattern in patterns.tolist()]
    held = [pool[member == pattern] for pattern in patterns]  # each cluster's pools
    sharers = np.bincount(pool[np.isin(member, patterns)], minlength=len(weight))
    shared = integers([weight[own] @ (sharers[own] > 1) for own in held])
    while len(clusters) and (ratio := shared / np.maximum(served, 1)).max() > rho:
        worst = int(ratio.argmax())
        in_worst = np.zeros_like(weight)
        in_worst[held[worst]] = weight[held[worst]]
        common = integers([in_worst[own].sum() for own in held])
        common[worst] = -1
        other = int(common.argmax())
        served[worst] = max(served[worst] + served[other] - common[other], served[worst], served[other])
        sharers[np.intersect1d(held[worst], held[other])] -= 1
        held[worst], held[other] = np.union1d(held[worst], held[other]), held[other][:0]
        shared[worst], shared[other] = weight[held[worst]] @ (sharers[held[worst]] > 1), 0
        clusters[worst], clusters[other] = clusters[worst] + clusters[other], []
    return [integers(sorted(cluster)) for cluster in clusters if cluster]
