import pytest

from benchmarks.experiments import draw


@pytest.mark.extended
def test_wangs_comparison_is_redrawn_and_knowing_both_traffic_and_demand_is_best(tmp_path):
    waits_s = {line.get_label(): line.get_ydata() for line in draw("wang", tmp_path).axes[0].lines}
    both_s = waits_s.pop("both")
    assert [bool((both_s < other_s).all()) for other_s in waits_s.values()] == [True] * 3
    assert "Mean wait" in (tmp_path / "wang.svg").read_text()
