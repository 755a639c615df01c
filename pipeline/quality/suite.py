"""The Great Expectations suite. It validates the scores of days and routes, with one column for each check."""

import os
from collections.abc import Mapping

import polars as pl

from pipeline.workspace.settings import Limit


def statuses(observations: pl.DataFrame, limits: Mapping[str, Limit]) -> pl.Series:
    """Return `pass`, `warn` or `fail` for each observation, by its `score` and the limits of its `check_name`."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    import great_expectations as gx  # takes seconds, so only a run with a new day pays for it
    from great_expectations.data_context.types.base import ProgressBarsConfig
    from great_expectations.expectations.core.expect_column_values_to_be_between import ExpectColumnValuesToBeBetween
    from great_expectations.expectations.metadata_types import FailureSeverity

    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    scores = observations.with_row_index().pivot("check_name", index="index", values="score").sort("index")
    suite = gx.ExpectationSuite("day")
    for name, limit in limits.items():
        for status, severity, low, high in (
            ("warn", FailureSeverity.WARNING, limit.warn_below, limit.warn_above),
            ("fail", FailureSeverity.CRITICAL, limit.fail_below, limit.fail_above),
        ):
            if name in scores.columns and (low, high) != (None, None):
                suite.add_expectation(
                    ExpectColumnValuesToBeBetween(
                        column=name, min_value=low, max_value=high, severity=severity, meta={"status": status}
                    )
                )
    source = context.data_sources.add_pandas("scores").add_dataframe_asset("scores")
    batch = source.add_batch_definition_whole_dataframe("day").get_batch({"dataframe": scores.to_pandas()})
    row_statuses = ["pass"] * observations.height
    for result in batch.validate(suite, result_format="COMPLETE").results:
        assert result.expectation_config is not None
        for row in result.result["unexpected_index_list"]:
            if row_statuses[row] != "fail":
                row_statuses[row] = result.expectation_config.meta["status"]
    return pl.Series("status", row_statuses, pl.String)
