"""Reading an edited workbook: what is gone is asked about, and what is stated is done."""

import numpy as np
import openpyxl
import pytest
import tiny
from openpyxl.styles import Font

import pipeline
from pipeline.publish.versions.edited import read_workbook
from pipeline.publish.versions.folder import Version

# Route 1 also has a short trip, A to C at 10:00, and one that passes B by at 11:00.
ROUTES = [*tiny.ROUTES, ("1", 0, "ABC", [600]), ("1", 0, "ACD", [660])]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A version that keeps today's trips on route 1, whose first sheet has A, B, C and D in columns B to E."""
    folder, files = tmp_path_factory.mktemp("edited"), tiny.feed_files(ROUTES)
    riders = tiny.random_riders(np.random.default_rng(0), 50)
    feed, settings = tiny.write_zip(folder / "in.zip", files), {"keep_routes": ["1"]}
    pipeline.solve(feed, riders, date=tiny.DATE, solver="fixed_interval", out=folder / "out", settings=settings)
    return Version(folder / "out"), tiny.problem_for(riders, net=tiny.network_of(files))[0]


@pytest.fixture
def read(original, tmp_path):
    """Edits the first sheet, and gives the times of the trips that leave from A, each by its cell."""
    version, problem = original

    def times_after(edit=None, versions=(version,), **cells):
        book = openpyxl.load_workbook(version.path / "timetables.xlsx")
        for cell, value in cells.items():
            book["1"][cell] = value
        if edit:
            edit(book["1"])
        book.save(tmp_path / "edited.xlsx")
        service, places = read_workbook(tmp_path / "edited.xlsx", problem, versions)
        times = np.split(service.leaves_s, service.trips.first_time[1:-1])
        return {
            cell: " ".join(tiny.clock(time_s)[:5] for time_s in times_s)
            for (sheet, cell), times_s in zip(places.rows(), times, strict=True)
            if sheet == "1"
        }

    return times_after


@pytest.mark.parametrize("is_version_known", [True, False])
def test_a_deleted_sheet_is_asked_about(read, original, is_version_known):
    with pytest.raises(pipeline.InputError, match=r"no sheet for 'Route R1: Stop A to Stop D'. To keep .* To run none"):
        read(lambda sheet: sheet.parent.remove(sheet), versions=original[:1] * is_version_known)


def test_a_sheet_with_its_rows_deleted_or_struck_out_runs_no_trips(read):
    def strike_out(sheet):
        for (block,) in sheet.iter_rows(min_row=3, max_col=1):
            block.font = Font(strike=True)

    assert read(lambda sheet: sheet.delete_rows(3, 99), A1=None) == read(strike_out) == {}


@pytest.mark.parametrize("cell", ["B3", "C3", "D3", "E3"])
def test_a_blanked_timepoint_is_asked_about_even_if_another_pattern_would_fit(read, cell):
    with pytest.raises(pipeline.InputError, match=f"sheet '1', cell {cell}: the time at Stop . is blank; type its"):
        read(**{cell: None})


def test_a_blanked_timepoint_is_asked_about_when_the_version_is_gone(read):
    with pytest.raises(pipeline.InputError, match="cell D3: the time at Stop C is blank"):
        read(versions=[], D3=" ")


def test_a_deleted_column_is_asked_about(read):
    with pytest.raises(pipeline.InputError, match="cell B3: this trip's column for Stop B is gone"):
        read(lambda sheet: sheet.delete_cols(3))


def test_headers_may_be_retyped_and_the_trips_ids_may_come_first(read):
    def ids_first(sheet):
        sheet.insert_cols(1)
        sheet.move_range("G2:G99", cols=-6)

    assert read(A2="BLOCK", C2="stop  b", F2="trip") == read()
    assert list(read(ids_first).values()) == list(read().values())


def test_auto_has_a_time_worked_out_and_a_dash_passes_a_stop_by(read):
    times = read(C3="Auto", D3="6:12", C4="-", E5="-", B20="12:00", E20="12:10")
    assert [times[cell] for cell in ("B3", "B4", "B5", "B20")] == [
        "06:00 06:06 06:12 06:15",
        "06:20 06:30 06:35",
        "06:40 06:45 06:50",
        "12:00 12:05 12:10",
    ]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [({"D3": "-"}, "D3: no trip of today's between these ends passes by Stop C"), ({"E3": "auto"}, "E3: .* calls at")],
)
def test_a_way_that_no_trip_goes_today_is_refused(read, cells, cause):
    with pytest.raises(pipeline.InputError, match=cause):
        read(**cells)
