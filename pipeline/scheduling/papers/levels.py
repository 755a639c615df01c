"""Chooses each route's level of service, so that no terminal runs out of buses (Wang et al., equations 26 to 29).

It is an integer program with a row for each terminal and minute. Few of those bind, so each is added only once a
solution breaks it. A large network gets the linear relaxation, which is then rounded and mended route by route.
"""

from typing import NamedTuple

import highspy
import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, integers

NO_SERVICE = 0  # the level of each route that runs nothing

MOST_EXACT_LEVELS = 3000  # over all routes; with more, larger networks are solved exactly, and may take far longer
MOST_NODES = 2000  # HiGHS's effort is counted in nodes, so that the result does not depend on the machine
RELATIVE_GAP = 1e-6  # at which HiGHS takes a choice for the best
MOST_ROUNDS = 60  # of adding rows; what is still short after them is mended
TOLERATED_SHORTAGE = 0.3  # the part of a bus that a relaxed solution may lack, as it is rounded anyway
NEGLIGIBLE = 1e-9  # a share or a wait that is zero but for rounding errors
PENALTY_GROWTH = 1.5  # from one sweep of the mending to the next; less gives up less wait, in more sweeps


class Menu(NamedTuple):
    """What each of one route's levels of service costs its riders, and takes of the buses."""

    wait_s: Floats  # [level]: the total wait
    terminals: Ints  # the numbers of the terminals that the route uses, ascending
    buses_out: Ints  # [level, each of `terminals`, minute]: the buses that have left, less those that have come
    todays_level: int  # the level that is today's timetable


def share_out(menus: list[Menu], stock: Ints) -> tuple[list[int], float]:
    """Choose a level for each route, for the least total wait with which no terminal runs out of buses.

    If today's levels fit the stock, the choice waits no longer than they do, even where it is not exact.

    Args:
        menus: One for each route.
        stock: [terminal]: the buses that start the day there.

    Returns:
        The level of each route, and the share of their total wait that a better choice could save at most.
    """
    if not menus:
        return [], 0.0
    program = _LevelProgram(menus, stock)
    shares, least_s = program.solve(is_integer=False)
    if sum(len(menu.wait_s) for menu in menus) <= MOST_EXACT_LEVELS:
        shares, least_s = program.solve(is_integer=True)
    choice = _LevelChoice(menus, stock, [int(route_shares.argmax()) for route_shares in shares])
    choice.mend()
    choice.improve()
    from_today = _LevelChoice(menus, stock, [menu.todays_level for menu in menus])
    if from_today.fits:
        from_today.improve()
        choice = min(choice, from_today, key=lambda candidate: candidate.wait_s)
    gap = 1 - least_s / max(choice.wait_s, NEGLIGIBLE)
    return choice.levels, max(gap, 0.0)


class _LevelProgram:
    """The integer program in HiGHS. It has a column for each level of each route: the share to which it runs."""

    def __init__(self, menus: list[Menu], stock: Ints) -> None:
        self.menus = menus
        self.stock = stock
        self.first_column = firsts(integers([len(menu.wait_s) for menu in menus]))
        self.columns = np.arange(self.first_column[-1])
        wait_s = np.concatenate([menu.wait_s for menu in menus])
        self.unit_s = max(float(np.median(wait_s)), 1)  # HiGHS's tolerances suit costs of about one

        self.highs = highspy.Highs()
        for name, value in {"output_flag": False, "mip_max_nodes": MOST_NODES, "mip_rel_gap": RELATIVE_GAP}.items():
            self.highs.setOptionValue(name, value)
        count = len(self.columns)
        self.highs.addCols(count, wait_s / self.unit_s, np.zeros(count), np.ones(count), 0, [], [], [])
        # Each route's shares add up to one.
        one = np.ones(len(menus))
        self.highs.addRows(len(menus), one, one, count, self.first_column[:-1], self.columns, np.ones(count))

        # For each terminal and each route there: the route's columns, and its buses out by [level, minute].
        self.routes_at: dict[int, list[tuple[Ints, Ints]]] = {}
        for menu, columns in zip(menus, np.split(self.columns, self.first_column[1:-1]), strict=True):
            for row, terminal in enumerate(menu.terminals.tolist()):
                self.routes_at.setdefault(terminal, []).append((columns, menu.buses_out[:, row]))

    def solve(self, *, is_integer: bool) -> tuple[list[Floats], float]:
        """Solve the program or its relaxation, adding rows while terminals are short. The rows stay for the next call.

        Returns:
            Each route's shares by [level], and a lower bound on the total wait in seconds.
        """
        count = len(self.columns)
        self.highs.changeColsIntegrality(count, self.columns, np.full(count, is_integer, np.uint8))
        for _ in range(MOST_ROUNDS):
            self.highs.run()
            shares = np.split(np.array(self.highs.getSolution().col_value), self.first_column[1:-1])
            bound = self.highs.getInfo().mip_dual_bound if is_integer else self.highs.getObjectiveValue()
            shortage = self._shortage(shares)
            short_terminals = np.flatnonzero(shortage.max(axis=1) > TOLERATED_SHORTAGE)
            if not len(short_terminals):
                break
            for terminal in short_terminals.tolist():
                self._add_row(terminal, minute=int(shortage[terminal].argmax()))
        return shares, self.unit_s * bound

    def _shortage(self, shares: list[Floats]) -> Floats:
        """Return the buses lacking by [terminal, minute] when each level runs to its share. Spare ones are negative."""
        minutes = self.menus[0].buses_out.shape[2]
        shortage = np.zeros((len(self.stock), minutes)) - self.stock[:, None]
        for menu, route_shares in zip(self.menus, shares, strict=True):
            runs = route_shares > NEGLIGIBLE
            shortage[menu.terminals] += np.tensordot(route_shares[runs], menu.buses_out[runs], 1)
        return shortage

    def _add_row(self, terminal: int, minute: int) -> None:
        """Add equation 29 for one terminal and minute: no more buses are out than it started with."""
        columns = np.concatenate([route_columns for route_columns, _ in self.routes_at[terminal]])
        buses = np.concatenate([buses_out[:, minute] for _, buses_out in self.routes_at[terminal]])
        nonzero = np.flatnonzero(buses)
        self.highs.addRow(-np.inf, self.stock[terminal], len(nonzero), columns[nonzero], buses[nonzero].tolist())


class _LevelChoice:
    """One level for each route, with a local search that changes a route at a time.

    Attributes:
        levels: [route]: its level.
        shortage: [terminal, minute]: the buses that those levels lack. Spare ones are negative.
        prohibitive_s: A penalty on a lacking bus that no saving in wait outweighs.
    """

    def __init__(self, menus: list[Menu], stock: Ints, levels: list[int]) -> None:
        self.menus = menus
        self.levels = levels
        minutes = menus[0].buses_out.shape[2]
        self.shortage = np.zeros((len(stock), minutes), np.int64) - stock[:, None]
        for menu, level in zip(menus, levels, strict=True):
            self.shortage[menu.terminals] += menu.buses_out[level]
        self.prohibitive_s = 2 * sum(menu.wait_s.max() for menu in menus)

    @property
    def wait_s(self) -> float:
        """The total wait at the chosen levels."""
        return float(sum(menu.wait_s[level] for menu, level in zip(self.menus, self.levels, strict=True)))

    @property
    def fits(self) -> bool:
        """Whether no terminal ever lacks a bus."""
        return bool(self.shortage.max() <= 0)

    def mend(self) -> None:
        """Change levels until they fit, under a rising penalty on lacking buses, and at last by stopping routes."""
        # The penalty starts at what one step down a menu usually costs.
        step_costs_s = [
            np.abs(np.diff(menu.wait_s)[max(level - 1, 0)]) for menu, level in zip(self.menus, self.levels, strict=True)
        ]
        penalty_s = float(np.median(step_costs_s)) + 1
        while not self.fits and penalty_s < self.prohibitive_s:
            penalty_s *= PENALTY_GROWTH
            self._sweep(penalty_s)
        while not self.fits:
            terminal, minute = np.unravel_index(self.shortage.argmax(), self.shortage.shape)
            for route, menu in enumerate(self.menus):
                if (menu.buses_out[self.levels[route], menu.terminals == terminal, minute] > 0).any():
                    self._set_level(route, NO_SERVICE)

    def improve(self) -> None:
        """Give routes better levels for as long as there are buses for them. The levels must fit already."""
        while self._sweep(self.prohibitive_s):
            pass

    def _sweep(self, penalty_s: float) -> bool:
        """Give each route in turn its best level, at this penalty on each lacking bus. Return whether any changed."""
        levels_before = list(self.levels)
        for route, menu in enumerate(self.menus):
            without_route = (self.shortage[menu.terminals] - menu.buses_out[self.levels[route]]).astype(np.int16)
            worst_shortage = (menu.buses_out + without_route).max(axis=2)
            lacking = worst_shortage.clip(0).sum(axis=1)
            self._set_level(route, int(np.argmin(menu.wait_s + penalty_s * lacking)))
        return self.levels != levels_before

    def _set_level(self, route: int, level: int) -> None:
        """Change one route's level, and keep `shortage` true."""
        menu = self.menus[route]
        self.shortage[menu.terminals] += menu.buses_out[level] - menu.buses_out[self.levels[route]]
        self.levels[route] = level
