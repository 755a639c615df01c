"""`feed_version` in feed_info.txt, by which those who fetch a feed tell that it has changed."""

import polars as pl

from pipeline.network.feed import Feed


def with_own_version(feed: Feed) -> Feed:
    """Return the feed with its feed_version set to the agency's, followed by a hash of the files.

    A hash that an earlier run added is replaced. A feed without feed_info.txt is not given one.
    """
    if feed.raw("feed_info").is_empty():
        return feed
    stated = feed.table("feed_info", "feed_version").to_series().fill_null("").str.replace(r"\+?tt-[0-9a-f]{8}$", "")
    plain = feed.with_tables({"feed_info": feed.raw("feed_info").with_columns(stated)})
    marked = (stated + f"+tt-{plain.sha256[:8]}").str.strip_prefix("+")
    return feed.with_tables({"feed_info": feed.raw("feed_info").with_columns(pl.lit(marked).alias("feed_version"))})
