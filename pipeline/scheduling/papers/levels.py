"""Chooses each route's level of service, so that no terminal runs out of buses.

It is an integer program with a row for each terminal and minute. Few of those bind, so each is added only once a
solution breaks it. A large network gets the linear relaxation, which is then rounded and mended route by route.
"""

from typing import NamedTuple

import highspy
import numpy as np

from pipeline.foundation.arrays import Floats, Ints, firsts, integers

MOST_EXACT_LEVELS = 1500  # over all routes; more are solved exactly, and may take far longer
NODES = 2000  # HiGHS's effort is counted in nodes, so that the result does not depend on the machine
MOST_ROUNDS, NEAR_ENOUGH = 60, 0.3  # of adding rows; and the part of a bus that a relaxed solution may lack


class Menu(NamedTuple):
    """One route's levels. The first runs nothing."""

    wait_s: Floats
    terminals: Ints
    buses_out: Ints  # [level, terminal, minute]


def share_out(menus: list[Menu], stock: Ints) -> tuple[list[int], float]:
    """The level of each route, and the share by which their wait may be over the least."""
    if not menus:
        return [], 0.0
    shares, least_s = _solved(menus, stock, is_exact=sum(len(menu.wait_s) for menu in menus) <= MOST_EXACT_LEVELS)
    chosen = _mended(menus, stock, [int(own.argmax()) for own in shares])
    wait_s = sum(menu.wait_s[level] for menu, level in zip(menus, chosen, strict=True))
    return chosen, max(float(1 - least_s / max(wait_s, 1e-9)), 0.0)


def _short(menus: list[Menu], stock: Ints, shares: list[Floats]) -> Floats:
    """[terminal, minute]: the buses that are lacking, when each level runs to its share."""
    short = np.zeros((len(stock), menus[0].buses_out.shape[2])) - stock[:, None]
    for menu, own in zip(menus, shares, strict=True):
        short[menu.terminals] += np.tensordot(own[own > 1e-9], menu.buses_out[own > 1e-9], 1)
    return short


def _solved(menus: list[Menu], stock: Ints, *, is_exact: bool) -> tuple[list[Floats], float]:
    """The share of each level, and a lower bound on the wait."""
    first, wait_s = (
        firsts(integers([len(menu.wait_s) for menu in menus])),
        np.concatenate([menu.wait_s for menu in menus]),
    )
    solver, levels, unit_s = highspy.Highs(), np.arange(first[-1]), max(float(np.median(wait_s)), 1)
    for name, value in {"output_flag": False, "mip_max_nodes": NODES, "mip_rel_gap": 1e-6}.items():
        solver.setOptionValue(name, value)
    solver.addCols(len(levels), wait_s / unit_s, 0 * wait_s, np.ones(len(levels)), 0, [], [], [])
    solver.addRows(
        len(menus), np.ones(len(menus)), np.ones(len(menus)), len(levels), first[:-1], levels, np.ones(len(levels))
    )
    users: dict[int, list[tuple[Ints, Ints]]] = {}
    for route, menu in enumerate(menus):
        for place, terminal in enumerate(menu.terminals.tolist()):
            users.setdefault(terminal, []).append((levels[first[route] : first[route + 1]], menu.buses_out[:, place]))
    for is_whole in (False, True)[: 1 + is_exact]:
        solver.changeColsIntegrality(len(levels), levels, np.full(len(levels), is_whole, np.uint8))
        for _ in range(MOST_ROUNDS):
            solver.run()
            shares = np.split(np.array(solver.getSolution().col_value), first[1:-1])
            least_s = unit_s * (solver.getInfo().mip_dual_bound if is_whole else solver.getObjectiveValue())
            short = _short(menus, stock, shares)
            if not len(lacking := np.flatnonzero(short.max(axis=1) > NEAR_ENOUGH)):
                break
            for terminal in lacking.tolist():
                minute = short[terminal].argmax()
                columns = np.concatenate([own for own, _ in users[terminal]])
                uses = np.concatenate([buses_out[:, minute] for _, buses_out in users[terminal]])
                used = np.flatnonzero(uses)
                solver.addRow(-np.inf, stock[terminal], len(used), columns[used], uses[used].tolist())
    return shares, least_s


def _mended(menus: list[Menu], stock: Ints, chosen: list[int]) -> list[int]:
    """Each route in turn takes its best level, under a rising penalty on the buses that its terminals lack."""
    short = integers(
        _short(menus, stock, [np.eye(len(menu.wait_s))[own] for menu, own in zip(menus, chosen, strict=True)])
    )

    def choose(route: int, level: int) -> None:
        short[menus[route].terminals] += menus[route].buses_out[level] - menus[route].buses_out[chosen[route]]
        chosen[route] = level

    def sweep(penalty_s: float) -> bool:
        before = list(chosen)
        for route, menu in enumerate(menus):
            others = (short[menu.terminals] - menu.buses_out[chosen[route]]).astype(np.int16)
            lacking = (menu.buses_out + others).max(axis=2).clip(0).sum(axis=1)
            choose(route, int(np.argmin(menu.wait_s + penalty_s * lacking)))
        return chosen != before

    dearest_s = 2 * sum(menu.wait_s.max() for menu in menus)
    penalty_s = (
        float(
            np.median([np.abs(np.diff(menu.wait_s)[max(own - 1, 0)]) for menu, own in zip(menus, chosen, strict=True)])
        )
        + 1
    )
    while short.max() > 0 and penalty_s < dearest_s:
        sweep(penalty_s := 1.5 * penalty_s)
    while short.max() > 0:  # the last resort: no route runs from a terminal that still lacks a bus
        terminal, minute = np.unravel_index(short.argmax(), short.shape)
        for route, menu in enumerate(menus):
            if (menu.buses_out[chosen[route], menu.terminals == terminal, minute] > 0).any():
                choose(route, 0)
    while sweep(dearest_s):
        pass
    return chosen
