"""The main job on Chongqing's real rides."""

import polars as pl

import pipeline
from benchmarks.refereed.measure import SHARED, fresh_workspace, link_error, manifest_of
from benchmarks.timing import say, taptable

data = SHARED / "data/chongqing"
truth = pl.read_csv(data / "truth/weekday_link_times.csv").rename({"seconds": "true_s"})
workspace = fresh_workspace("chongqing", data / "gtfs.zip", sorted(data.glob("taps/*")))
ran = taptable("run", workspace, "--for", "2023-09-01", "--json")
say(f"{ran}; gate {manifest_of(ran.version)['gate']}", manifest_of(ran.version)["scorecard"])
say(
    pipeline.query(
        workspace,
        "SELECT 'rides', count(*) FROM rides UNION ALL SELECT reason, count(*) FROM rejected_rides GROUP BY ALL",
    ).rows()
)
say(
    pipeline.query(
        workspace, "SELECT service_date::VARCHAR, check_name FROM quality_checks WHERE status <> 'pass'"
    ).rows()
)
logged = pl.read_csv(data / "truth/weekday_departures.csv", try_parse_dates=True).group_by(service_date="date").len()
found = pipeline.query(workspace, "SELECT service_date, count(*) AS found FROM observed_trips GROUP BY ALL").join(
    logged, on="service_date"
)
say(f"link error {link_error(workspace, truth)}", f"{found['found'].sum() / found['len'].sum():.2f} trips a logged one")

settings = workspace / "taptable.toml"
settings.write_text(settings.read_text().replace("[inference]\n", '[inference]\nlink_times = "wang"\n'))
taptable("run", workspace, "--for", "2023-09-01")
say(f"link error by Wang's rule {link_error(workspace, truth)}")
