"""Each form in which an agency may send its taps gives the rides of the clean file."""

import codecs
import datetime as dt
import gzip
import io
import zipfile
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import tiny
import xlsxwriter
from workspaces import HEADER, configure, take_in, write_taps

import pipeline

ZONE = ZoneInfo("Europe/Berlin")
NAMES = HEADER.split(",")
RIDES = [
    ("7001", "01", "0012", dt.datetime(2026, 3, 13, 0 + 7, 5, 10), "0340", dt.datetime(2026, 3, 13, 7, 20, 5)),
    ("7002", "02", "0340", dt.datetime(2026, 3, 13, 12, 30, 0), "0012", dt.datetime(2026, 3, 13, 13, 1, 59)),
    ("7003", "01", "0012", dt.datetime(2026, 3, 13, 18, 0, 1), None, None),
    ("7001", "02", "0340", dt.datetime(2026, 3, 13, 23, 55, 0), "0012", dt.datetime(2026, 3, 14, 0, 10, 0)),
]
CODES, SHORT_NAMES = {"0012": "X1", "0340": "X2"}, {"01": "R01", "02": "R02"}


@pytest.fixture
def folder(empty):
    stops = ["stop_id,stop_code,stop_name", "0012,X1,a", "0340,X2,b"]
    routes = [("01", 0, ["0012", "0340"], [420]), ("02", 0, ["0340", "0012"], [420])]
    tiny.write_zip(empty / "gtfs.zip", tiny.feed_files(routes, stops=stops))
    return empty


def cells(time=str, ids=str):
    return [
        [
            "" if cell is None else time(cell) if place in (3, 5) else ids(cell) if place else cell
            for place, cell in enumerate(ride)
        ]
        for ride in RIDES
    ]


def text(rows=None, header=NAMES, separator=",", quote="", end="\n"):
    return "".join(
        separator.join(f"{quote}{cell}{quote}" for cell in row) + end for row in [header, *(rows or cells())]
    )


def timed(form):
    return text(cells(form if callable(form) else lambda time: time.strftime(form))).encode()


def with_note(note):
    return text([[*row, note] for row in cells()], [*NAMES, "note"])


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def parquet(*changes):
    pl.DataFrame(RIDES, NAMES, orient="row").with_columns(changes).write_parquet(written := io.BytesIO())
    return written.getvalue()


def excel():
    with xlsxwriter.Workbook(written := io.BytesIO(), {"default_date_format": "dd/mm/yy hh:mm:ss"}) as book:
        book.add_worksheet("About").write(0, 0, "Exported from the fare system")
        sheet = book.add_worksheet("Rides")
        sheet.write(1, 0, "Daily rides")
        for row, ride in enumerate([NAMES, *RIDES], 3):
            sheet.write_row(row, 0, [int(cell) if isinstance(cell, str) and cell.isdigit() else cell for cell in ride])
    return written.getvalue()


def two_columns(names, dates):
    rows = [
        [*ride[:3], f"{ride[3]:%X}", ride[4] or "", f"{ride[5]:%X}" if ride[5] else "", *dates(ride)] for ride in RIDES
    ]
    return text(rows, NAMES + names).encode()


def one_row_a_tap(header, kinds, time=str):
    taps = [
        (card, route, stop, when, kind)
        for card, route, *ends in RIDES
        for stop, when, kind in ((*ends[:2], kinds[0]), (*ends[2:], kinds[1]))
        if stop
    ]
    trips = {"01": "t0-0", "02": "t1-0"} if "trip_id_scheduled" in header else {}
    rows = [
        [number, card, trips.get(route, route), stop, time(when), kind]
        for number, (card, route, stop, when, kind) in enumerate(taps)
    ]
    return text(rows[::-1], header).encode()


def in_utc(time):
    return time.replace(tzinfo=ZONE).astimezone(dt.UTC)


CLEAN = text()
FORMS = {
    "clean": CLEAN.encode(),
    "semicolons": text(separator=";").encode(),
    "tabs": text(separator="\t").encode(),
    "pipes": text(separator="|").encode(),
    "sep line": ("sep=;\n" + text(separator=";")).encode(),
    "all quoted": text(quote='"').encode(),
    "single quoted": text(quote="'").encode(),
    "spaces": text(separator=" , ").encode(),
    "spaces before quotes": text(separator=", ", quote='"').encode(),
    "crlf": text(end="\r\n").encode(),
    "cr": text(end="\r").encode(),
    "no last newline": CLEAN.rstrip().encode(),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("alight_time,", "alight_time").encode(),
    "empty cells dropped": CLEAN.replace(",,\n", "\n").encode(),
    "quoted newline": with_note('"two\nlines, one cell"').encode(),
    "null words": CLEAN.replace(",,\n", ",NULL,N/A\n").encode(),
    "stray bytes": with_note("adult\0").encode().replace(b"7002,", b"7002\x02,") + b"\0",
    "cells padded with zero bytes": with_note("adult" + "\0" * 40).encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(**{"export/taps.csv": CLEAN, "__MACOSX/._taps.csv": b"\0", "README.txt": "hello"}),
    "zip of two": zipped(**{"a.csv": text(cells()[:2]), "b.csv.gz": gzip.compress(text(cells()[2:]).encode())}),
    "parquet": parquet(),
    "parquet with zones and numbers": parquet(
        pl.col("board_time", "alight_time").dt.replace_time_zone("Europe/Berlin").dt.convert_time_zone("UTC"),
        pl.col("card_id", "route_id").cast(int),
        pl.col("alight_stop_id").cast(float),
    ),
    "excel": excel(),
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": text(separator="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": with_note("Estação Müller").encode("cp1252"),
    "gb18030": text(header=["卡号", "线路", "上车站点", "上车时间", "下车站点", "下车时间"]).encode("gb18030"),
    "titles": ("Daily rides, all routes\nPrinted 14/03/2026,,,,,\n\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n").encode(),
    "totals": (CLEAN + "Total,4,,,,\n").encode(),
    "short totals": (CLEAN + "Total rows: 4").encode(),
    "repeated header": (text(cells()[:2]) + text(cells()[2:])).encode(),
    "header case": text(header=[name.replace("_", " ").title() for name in NAMES]).encode(),
    "header spelling": text(
        header=["CardNo", "Line", "BOARDING_STOP", "Tap-in time", "Exit Stop", "tapOffTime"]
    ).encode(),
    "day first": timed("%d/%m/%Y %H:%M:%S"),
    "month first": timed("%m/%d/%y %H:%M:%S"),
    "dotted": timed("%d.%m.%Y %H:%M:%S"),
    "month names": timed("%d-%b-%Y %H:%M:%S"),
    "am and pm": timed("%m/%d/%Y %I:%M:%S %p"),
    "compact": timed("%Y%m%d%H%M%S"),
    "iso with fractions": timed("%Y-%m-%dT%H:%M:%S.000"),
    "offsets": timed(lambda time: in_utc(time).astimezone(dt.timezone(-dt.timedelta(hours=3.5))).isoformat()),
    "zulu": timed(lambda time: f"{in_utc(time):%Y-%m-%dT%H:%M:%SZ}"),
    "utc by its header": text(
        cells(lambda time: f"{in_utc(time):%F %T}"), [*NAMES[:3], "Board time (UTC)", NAMES[4], "utc_alight_time"]
    ).encode(),
    "spanish": one_row_a_tap(["n", "Tarjeta", "Línea", "Parada", "Fecha", "Tipo"], ("Entrada", "Salida")),
    "french under any header": one_row_a_tap(["n", "carte", "ligne", "arrêt", "heure", "mvt"], ("Montée", "Descente")),
    "fares for tap-ins": one_row_a_tap(["n", "card_id", "route_id", "stop_id", "time", "type"], ("Single", "off")),
    "epoch seconds": timed(lambda time: str(int(in_utc(time).timestamp()))),
    "epoch milliseconds": timed(lambda time: f"{in_utc(time).timestamp() * 1000:.1f}"),
    "excel serials": timed(lambda time: f"{(time - dt.datetime(1899, 12, 30)) / dt.timedelta(1):.8f}"),
    "one date column": two_columns(["Date"], lambda ride: [f"{ride[3]:%d/%m/%Y}"]),
    "service date column": two_columns(["service_date"], lambda ride: ["20260313"]),
    "two date columns": two_columns(
        ["board_date", "alight_date"], lambda ride: [ride[3].date(), ride[5].date() if ride[5] else ""]
    ),
    "lost zeros": text(cells(ids=lambda id_: id_.lstrip("0"))).encode(),
    "gained .0": text(cells(ids=lambda id_: f"{float(id_)}")).encode(),
    "codes and short names": text(cells(ids=(CODES | SHORT_NAMES).get)).encode(),
    "one row a tap": one_row_a_tap(["id", "card_id", "route_id", "stop_id", "time", "tap_type"], ("IN", "OUT")),
    "tides": one_row_a_tap(
        ["transaction_id", "token_id", "trip_id_scheduled", "stop_id", "event_timestamp", "fare_action"],
        ("Enter", "Transfer exit"),
        lambda time: in_utc(time).isoformat(),
    ),
}


def assert_clean(folder):
    refusals, rides, rejected = take_in(folder)
    assert (refusals, rejected.height) == ([], 0)
    assert rides.select(NAMES[1:]).rows() == [ride[1:] for ride in RIDES]
    assert rides["service_date"].unique().to_list() == [dt.date(2026, 3, 13)]
    assert rides["card_key"].n_unique() == 3


@pytest.mark.parametrize("form", FORMS)
def test_it_reads_as_the_clean_file(form, folder):
    (folder / "taps/export.dat").write_bytes(FORMS[form])
    assert_clean(folder)


def test_a_mapping_and_a_time_format_settle_anything_else(folder):
    (folder / "taps/export.csv").write_text(text(cells(lambda time: f"{time:%H%M%S on %j of %Y}"), list("abcdef")))
    assert "there is no column board_stop_id; if it has another name" in take_in(folder)[0][0]
    configure(
        folder,
        "taps.columns",
        "\n".join(f'{ours} = "{theirs}"' for ours, theirs in zip(NAMES, "abcdef", strict=True)),
    )
    assert "line 2 looks like '999999 xx 999 xx 9999'); set time_format" in take_in(folder)[0][0]
    configure(folder, "taps", 'time_format = "%H%M%S on %j of %Y"')
    assert_clean(folder)


def test_init_proposes_a_mapping(folder, tmp_path):
    (folder / "taps/export.csv").write_text(text(header=["CardNo", "route_id", "Boardng Stop", *NAMES[3:]]))
    pipeline.init(tmp_path / "new", gtfs=folder / "gtfs.zip", taps=folder / "taps")
    assert 'card_id = "CardNo"\n# board_stop_id = "Boardng Stop"' in (tmp_path / "new/taptable.toml").read_text()


def test_an_ambiguous_date_is_settled_by_a_setting_or_by_the_name_of_its_file(empty):
    write_taps(empty, "a.csv", "1,1,A,02/03/2026 07:00,B,02/03/2026 07:05")
    write_taps(empty, "taps_2026-02-03.csv", "2,1,A,02/03/2026 07:00,B,02/03/2026 07:05")
    refusals, rides, _ = take_in(empty)
    assert refusals == [
        "a.csv: '02/03/2026 07:00' may have the day or the month first; "
        'set date_order = "day_first" or "month_first".'
    ]
    assert rides["service_date"].to_list() == [dt.date(2026, 2, 3)]
    configure(empty, "taps", 'date_order = "day_first"')
    assert take_in(empty)[1]["service_date"].to_list() == [dt.date(2026, 3, 2)] * 2


def test_rides_keep_their_length_on_the_nights_that_clocks_change(empty):
    configure(empty, "taps", 'day_start = "04:00"')
    write_taps(
        empty,
        "nights.csv",
        "1,1,A,2026-03-29 01:50:00,B,2026-03-29 03:10:00",
        "2,1,A,2026-10-25 02:50:00,B,2026-10-25 02:10:00",
        "3,1,A,2026-10-25 02:55:00,B,2026-10-25 03:15:00",
        "4,1,A,2026-10-25 08:00:00,B,2026-10-25 08:20:00",
    )
    _, rides, rejected = take_in(empty)
    assert rejected.is_empty()
    assert (rides["alight_s"] - rides["board_s"]).to_list() == [1200] * 4
    assert rides["board_s"].to_list() == [tiny.at(time) for time in ("25:50", "26:50", "27:55", "08:00")]


BROKEN = {
    "the file is empty": b"",
    "the file is empty.": b"\n\n",
    "has a header and no rows": (HEADER + "\n").encode(),
    "is binary": bytes(range(256)) * 9,
    "only partly copied": CLEAN.encode() * 9000 + b"\0" * 500,
    "last line stops part-way": CLEAN.encode()[:-30],
    "stops part-way, so": CLEAN.encode()[:-4],
    "packed file is cut short": gzip.compress(CLEAN.encode())[:-20],
    "cut short or damaged": FORMS["zip"][:-40],
    "Parquet file is cut short": parquet()[:-20],
    "no column board_time": CLEAN.replace("board_time", "when").encode(),
    "no column alight_time": CLEAN.replace("alight_time", "until").encode(),
    "both called 'card_id'": text([[*row, "x"] for row in cells()], [*NAMES, "card_id"]).encode(),
    "opens a quotation mark": CLEAN.replace("7002,02", '7002,"02').replace("7001,02", '7001,02"').encode(),
    "line is longer than the limit": CLEAN.encode() + b"x" * 200_000 + b"\n",
    "unpacks to more than the limit": gzip.compress(b"a,b\n" * 2**25, 9),
    "not UTF-8, though the rest is": with_note("Estação").encode() + b"\xe9,,,,,,\n",
    "its encoding is unclear": with_note("Остановка").encode("cp1251"),
    "unclear; set encoding": with_note("서울역 버스 환승 센터 강남 대로").encode("cp949"),
    "encoding is unclear": with_note("").encode() + b"caf\xe9,\xd6\xd8\xc7\xec,,,,,\n",
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_file_is_refused_by_name_and_the_rest_go_in(cause, folder):
    (folder / "taps/bad.csv").write_bytes(BROKEN[cause])
    (folder / "taps/good.csv").write_text(CLEAN)
    [refusal], rides, _ = take_in(folder)
    assert refusal.startswith("bad.csv: ")
    assert cause in refusal
    assert rides["source_file"].to_list() == ["good.csv"] * 4
