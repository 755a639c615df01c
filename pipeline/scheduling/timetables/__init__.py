"""Our own solvers, `replan` and `min_fleet`, and the search behind them.

It re-solves one pattern at a time, exactly, given all the others. `streams` is the demand, `gains`
what each pair of consecutive departures is worth to it, `respacing` the best departures at those
values, and `search` the prices that bring the whole within the fleet and the hours.
"""
