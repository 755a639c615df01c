"""Mo et al.'s FAST (sections 4 and 5): serve the most riders with a quota of departures for each pattern.

With a quota for each pattern the constraint is a matroid, so greedy is sure of a half of the
optimum, and not of the 1 - 1/e that the paper states.

A departure is numbered `pattern * slots + slot`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl
from pydantic import Field

from pipeline.foundation.arrays import Ints, firsts, integers, kernel, owners
from pipeline.scheduling.coverage import Coverage
from pipeline.scheduling.papers.candidates import BARRED, choose, choose_all, concatenated, release_all
from pipeline.scheduling.papers.quota import QuotaParameters, QuotaPlan
from pipeline.scheduling.problem import Problem, Schedule

# Chooses departures in a plan's coverage index, for the patterns with these numbers, and returns them.
Picker = Callable[[QuotaPlan, Ints], Ints]


class PartParameters(QuotaParameters):
    """The parameters of `part_greedy`, which add `rho`: how much a cluster's riders may overlap with the others'."""

    rho: float = Field(0.2, ge=0, le=1)


class ProPartParameters(PartParameters):
    """The parameters of `pro_part_greedy`, which add `epsilon`: how fast the threshold on gains falls."""

    epsilon: float = Field(0.01, gt=0, lt=1)  # higher is quicker, and less exact


def greedy(problem: Problem, parameters: QuotaParameters) -> Schedule:
    """Take the departure that serves the most new riders, until the quotas are full (greedy maximum coverage)."""
    plan = QuotaPlan(problem, parameters, parameters.departures, parameters.routes)
    return plan.schedule(_pick_greedily(plan, plan.patterns), parameters.bound_rounds)


def part_greedy(problem: Problem, parameters: PartParameters) -> Schedule:
    """Partition the patterns into clusters that share few riders, and run `greedy` on each alone."""
    return _solve_by_clusters(problem, parameters, _pick_greedily)


def pro_part_greedy(problem: Problem, parameters: ProPartParameters) -> Schedule:
    """Partition the patterns as `part_greedy` does, and run threshold greedy on each cluster alone."""
    return _solve_by_clusters(problem, parameters, partial(_pick_progressively, epsilon=parameters.epsilon))


def _pick_greedily(plan: QuotaPlan, patterns: Ints) -> Ints:
    """Choose departures for these patterns by algorithm 1, and return them in the order of choice."""
    return _lazy_greedy(plan.coverage, patterns, plan.problem.slots, plan.quota)


def _pick_progressively(plan: QuotaPlan, patterns: Ints, epsilon: float) -> Ints:
    """Choose departures for these patterns by function 1, and return them in the order of choice."""
    slots = plan.problem.slots
    candidates = (patterns[:, None] * slots + np.arange(slots)).ravel()
    best_first = candidates[np.argsort(-plan.coverage.gain[candidates], kind="stable")]
    return _threshold_greedy(plan.coverage, best_first, slots, plan.quota, epsilon)


@kernel
def _lazy_greedy(coverage: Coverage, patterns: Ints, slots: int, quota: Ints) -> Ints:
    """Choose the departure with the greatest gain until the quotas are full or none gains, and return the chosen.

    Gains only fall, so a pattern's last best gain bounds its next. `quota` is by [pattern].
    """
    quota_left = quota[patterns]
    bound = np.full(len(patterns), BARRED)  # above any gain
    chosen = np.empty(quota_left.sum(), np.int64)
    count = 0
    while len(patterns) and bound.max() > 0:
        row = np.argmax(bound)
        midnight = patterns[row] * slots
        best = midnight + np.argmax(coverage.gain[midnight : midnight + slots])
        if coverage.gain[best] < bound[row]:
            bound[row] = coverage.gain[best]
            continue
        choose(coverage, best)
        chosen[count] = best
        count += 1
        quota_left[row] -= 1
        if not quota_left[row]:
            bound[row] = 0
    return chosen[:count]


@kernel
def _threshold_greedy(coverage: Coverage, candidates: Ints, slots: int, quota: Ints, epsilon: float) -> Ints:
    """Choose in passes every departure whose gain reaches a threshold, within the quotas, and return the chosen.

    After each pass the threshold is divided by 1 + epsilon, a step that the paper's listing omits. `candidates` are
    departures by falling gain, and `quota` is by [pattern].
    """
    first_gain = coverage.gain[candidates]
    trips = np.zeros(len(quota), np.int64)
    chosen = np.empty(len(candidates), np.int64)
    count = 0
    threshold = float(first_gain[0])
    while threshold > 0:
        for rank, departure in enumerate(candidates):
            if first_gain[rank] < threshold:
                break  # gains only fall, so no later candidate reaches it either
            if coverage.gain[departure] < threshold:
                continue
            pattern = departure // slots
            if trips[pattern] < quota[pattern]:
                choose(coverage, departure)
                chosen[count] = departure
                count += 1
                trips[pattern] += 1
        # Gains are whole, so a fall of less than one finds nothing new.
        threshold = min(np.ceil(threshold / (1 + epsilon)), threshold - 1)
    return chosen[:count]


def _solve_by_clusters(problem: Problem, parameters: PartParameters, pick: Picker) -> Schedule:
    """Partition the patterns, and plan each cluster with `pick` as if no other were there (algorithm 3)."""
    plan = QuotaPlan(problem, parameters, parameters.departures, parameters.routes)
    served_alone = []
    for pattern in plan.patterns:
        departures = _pick_greedily(plan, integers([pattern]))
        served_alone.append(release_all(plan.coverage, departures))
    clusters = partition(problem, plan.patterns, integers(served_alone), parameters.rho)
    by_cluster = []
    for cluster in clusters:
        departures = pick(plan, cluster)
        release_all(plan.coverage, departures)
        by_cluster.append(departures)
    chosen = concatenated(by_cluster)
    choose_all(plan.coverage, chosen)
    return plan.schedule(chosen, parameters.bound_rounds, clusters=len(clusters))


def partition(problem: Problem, patterns: Ints, served_alone: Ints, rho: float) -> list[Ints]:
    """Cluster patterns by algorithm 2: merge the cluster that overlaps most with the one that it shares most with.

    Args:
        patterns: The numbers of the patterns to cluster. Each begins as a cluster of its own.
        served_alone: For each of `patterns`, the riders that it serves when it is planned alone.
        rho: Merging stops once no cluster shares with others more than this times the riders that it can serve.

    Returns:
        Each cluster's patterns, in order.
    """
    group_riders, groups_of = _rider_groups(problem, patterns)
    clusters = [[pattern] for pattern in patterns.tolist()]
    served = served_alone.copy()
    clusters_in_group = np.bincount(concatenated(groups_of), minlength=len(group_riders))

    def shared_riders(cluster: int) -> int:
        """Count the riders of a cluster whom another cluster could serve too."""
        groups = groups_of[cluster]
        return int(group_riders[groups] @ (clusters_in_group[groups] > 1))

    shared = integers([shared_riders(cluster) for cluster in range(len(clusters))])
    while clusters:
        overlap = shared / np.maximum(served, 1)
        worst = int(overlap.argmax())
        if overlap[worst] <= rho:
            break
        riders_of_worst = np.zeros_like(group_riders)
        riders_of_worst[groups_of[worst]] = group_riders[groups_of[worst]]
        in_common = integers([riders_of_worst[groups].sum() for groups in groups_of])
        in_common[worst] = -1
        partner = int(in_common.argmax())

        # The partner is merged into the worst, and left empty. Line 2.13 bounds what the two serve together.
        served[worst] = max(served[worst] + served[partner] - in_common[partner], served[worst], served[partner])
        clusters_in_group[np.intersect1d(groups_of[worst], groups_of[partner])] -= 1
        groups_of[worst] = np.union1d(groups_of[worst], groups_of[partner])
        shared[worst] = shared_riders(worst)
        clusters[worst] += clusters[partner]
        groups_of[partner] = integers([])
        shared[partner] = 0
        clusters[partner] = []
    return [integers(sorted(cluster)) for cluster in clusters if cluster]


def _rider_groups(problem: Problem, patterns: Ints) -> tuple[Ints, list[Ints]]:
    """Group the riders by the set of patterns that go their way.

    Returns:
        The number of riders in each group, and for each of `patterns` the groups that can take it.
    """
    choices = problem.riders.choices
    riders_by_pair = pl.Series(np.diff(problem.riders.first))
    groups = (
        pl.DataFrame({"pair": owners(choices.first), "pattern": problem.network.call_pattern[choices.board]})
        .group_by("pair")
        .agg(pl.col("pattern").unique().sort())
        .with_columns(riders=pl.lit(riders_by_pair).gather("pair"))
        .group_by("pattern")
        .agg(pl.col("riders").sum())
    )
    member_pattern = integers(groups["pattern"].explode().drop_nulls())
    member_group = owners(firsts(integers(groups["pattern"].list.len())))
    return integers(groups["riders"]), [member_group[member_pattern == pattern] for pattern in patterns]
