"""What a plan hands on: `promoted.json`, and one feed with every promoted date that is not yet over."""

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel

from pipeline.foundation.cores import side_by_side
from pipeline.foundation.errors import InputError, first_few
from pipeline.foundation.files import digest, locked, read_json, replacing, write_json
from pipeline.network.feed import write_zip
from pipeline.publish.feeds.replacement import Applied
from pipeline.publish.feeds.shuttle_feed import shuttle_tables
from pipeline.publish.feeds.timetable_feed import broken_promises, timetable_feed
from pipeline.publish.feeds.validation import added_errors, validator_errors
from pipeline.publish.versions.folder import Version, versions_in
from pipeline.publish.versions.promotions import Promotions
from pipeline.workspace.folder import Workspace
from pipeline.workspace.revisions import REVISIONS

RECORD = ".handed-on.json"


class HandOn(BaseModel):
    """How the last attempt to hand on a plan's feed went."""

    fingerprint: str = ""  # a hash of all that the feed was made from
    kind: str = "timetable"
    warnings: list[str] = []
    left_out: list[dt.date] = []  # promoted dates whose versions are not in the feed
    fault: str | None = None  # why the feed before this one is still there


def last_hand_on(plan_folder: Path) -> HandOn:
    """Return the record of a plan's last hand-on, which is blank if there has been none."""
    path = plan_folder / RECORD
    return HandOn.model_validate(read_json(path)) if path.exists() else HandOn()


def hand_on(workspace: Workspace, plan_folder: Path, first: dt.date, newest_taps: dt.date) -> HandOn:
    """Bring a plan's gtfs.zip and promoted.json up to date with its log of decisions, and return how that went.

    Args:
        first: The earliest date to put in the feed.
        newest_taps: The last date that has taps. It and earlier dates have begun, so their blocks give way to others'.
    """
    with locked(plan_folder):
        promotions = Promotions(plan_folder)
        record = last_hand_on(plan_folder)
        # The next date to be driven comes first, and those that have begun come last.
        dates = sorted((date for date in promotions.promoted if date >= first), key=lambda d: (d <= newest_taps, d))
        promoted = {date: Version(plan_folder / promotions.promoted[date]) for date in dates}
        coming = {date: version for date, version in promoted.items() if version.exists}
        given_back = promotions.ever_promoted - coming.keys()
        fingerprint = digest(
            REVISIONS["handed_on"],
            workspace.feed.sha256,
            [(date, version.path.name, date in coming) for date, version in promoted.items()],
            sorted(given_back),
        )
        if record.fingerprint != fingerprint or record.fault or not (plan_folder / "gtfs.zip").exists():
            record = HandOn(fingerprint=fingerprint, kind=_kind(plan_folder, promotions) or record.kind)
            for version in dict.fromkeys(promoted[date] for date in dates if date not in coming):
                record.warnings.append(f"The folder of {version.path.name} is gone, so it is not in the feed.")
            coming = {date: version for date, version in coming.items() if version.manifest["kind"] == record.kind}
            record.left_out = [date for date in dates if date not in coming]
            (plan_folder / RECORD).unlink(missing_ok=True)
            try:
                if record.kind == "timetable":
                    _write_timetable(workspace, plan_folder, coming, given_back, record)
                else:
                    _write_shuttles(plan_folder / "gtfs.zip", coming)
            except InputError as fault:
                record.fault = f"{plan_folder / 'gtfs.zip'} is left as it was, since {fault}"
            write_json(plan_folder / RECORD, record.model_dump(mode="json"))
        # This goes last, so that whoever sees a date in it finds that date in the feed.
        listed = {str(date): name for date, name in sorted(promotions.promoted.items()) if date not in record.left_out}
        listing = plan_folder / "promoted.json"
        if not record.fault and (not listing.exists() or read_json(listing) != listed):
            write_json(listing, listed)
    return record


def _kind(plan_folder: Path, promotions: Promotions) -> str | None:
    """Return the kind of the plan's newest version, such as "timetable", or None if it has no version.

    The settings may have given the plan another kind since its first.
    """
    decided = [Version(plan_folder / item.version) for item in reversed(promotions.decisions) if item.version]
    return next((version.manifest["kind"] for version in [*decided, *versions_in(plan_folder)] if version.exists), None)


def _write_timetable(
    workspace: Workspace, plan_folder: Path, coming: Mapping[dt.date, Version], given_back: set[dt.date], record: HandOn
) -> None:
    """Write a timetable plan's gtfs.zip and trips.csv, and add what was left out to `record`.

    If the new feed fails a check, an `InputError` is raised and the old feed stays.
    """
    network = workspace.network
    feed, applied, trips = timetable_feed(network, coming, given_back)

    def write(draft: Path) -> None:
        write_zip(draft, feed.files)
        if feed is network.feed:
            return
        if fault := next(broken_promises(feed, network.calendar, applied, given_back), None):
            raise InputError(f"in the new feed {fault}.")

    def validate() -> None:
        if feed is not network.feed:
            sources = dict(trips.select("trip_id", "source_trip_id").rows())
            _refuse(added_errors(feed, network.feed, min(coming or given_back or [dt.date.today()]), sources))

    with replacing(plan_folder / "gtfs.zip") as draft:
        side_by_side(lambda: write(draft), validate)
        in_force = {date: version.name for date, version in coming.items() if not applied[date].changes_nothing}
        workspace.archive.keep_handed_on(plan_folder.name, draft, feed.sha256, in_force)
    with replacing(plan_folder / "trips.csv") as draft:
        trips.write_csv(draft)
    record.left_out += [date for date in coming if date not in in_force]
    record.warnings += _left_routes(coming, applied)


def _left_routes(coming: Mapping[dt.date, Version], applied: Mapping[dt.date, Applied]) -> list[str]:
    """Return a warning for each version whose routes could not all be laid over the input feed."""
    dates = defaultdict(list)
    for date, version in sorted(coming.items()):
        if routes := applied[date].left_routes:
            dates[version.name, first_few(routes)].append(date)
    return [
        f"On {first}{f' and {len(later)} later dates' * bool(later)}, these routes run as the input feed has them, "
        f"since it lacks trips that {name} was planned on: {routes}."
        for (name, routes), (first, *later) in dates.items()
    ]


def _write_shuttles(path: Path, coming: Mapping[dt.date, Version]) -> None:
    """Write and validate a shuttle plan's feed, or remove it if no date is promoted."""
    if not coming:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as draft:
        write_zip(draft, shuttle_tables(coming))
        _refuse(validator_errors(draft, min(coming)))


def _refuse(errors: Mapping[str, int]) -> None:
    """Raise an `InputError` if there are any validator errors."""
    if errors:
        raise InputError(f"the new feed would add these validator errors: {', '.join(errors)}.")
