"""The main job on a simulated city whose riders never tap out, from two days of taps."""

import polars as pl

import pipeline
from benchmarks.refereed.measure import UNSEEN_DAY, fresh_workspace, manifest_of, referee, simulated, yardstick
from benchmarks.timing import say, taptable

city = simulated("tapin", "--tap-in-only")
days = sorted(city.glob("taps/*.csv"))[3:5]
workspace = fresh_workspace("tapin", city / "gtfs.zip", days)
ran = taptable("run", workspace, "--for", UNSEEN_DAY, "--json")
say(f"{ran} ({yardstick()}); gate {manifest_of(ran.version)['gate']}")
say("today:", referee(city), "\nplan:", referee(city, ran.version))

ours = pipeline.query(
    workspace, f"SELECT source_line, destination FROM passengers WHERE service_date = '{days[0].stem}'"
)
taps = pl.read_csv(days[0], infer_schema=False).select(
    "card_id", pl.col("board_time").str.to_datetime(), source_line=pl.int_range(pl.len()) + 2
)
truth = pl.read_parquet(city / f"truth/rides/{days[0].stem}.parquet").unique(["card_id", "board_time"])
stops = pipeline.query(workspace, "SELECT stop_id, 111200 * lat AS y, 111200 * lon * cos(radians(lat)) AS x FROM stops")
rides = (
    taps.join(truth.select("card_id", "board_time", "alight_stop_id"), on=["card_id", "board_time"])
    .join(ours, on="source_line", how="left")
    .join(stops, left_on="destination", right_on="stop_id", how="left")
    .join(stops, left_on="alight_stop_id", right_on="stop_id")
)
near = ((pl.col("x") - pl.col("x_right")) ** 2 + (pl.col("y") - pl.col("y_right")) ** 2).sqrt() <= 400
say(f"destinations within 400 m: {rides.select(near.fill_null(False).mean()).item():.1%}")
