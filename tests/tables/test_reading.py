"""One small log, saved in the ways that people save logs."""

import datetime as dt
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labctl.base.errors import InputError
from labctl.results.source import open_source
from labctl.tables.choose import AERATION, DO, TEMPERATURE, TMP
from labctl.tables.headings import split_heading
from labctl.tables.options import TableOptions
from labctl.tables.table import read_table
from labctl.tables.timeline import read_log

CLEAN = "Time (s),DO (mg/L),Temp (°C)\n0,7.25,20.5\n30,7.125,20.5\n60,6.5,20.75\n90,6.25,21\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
TIME_S, DO_MG_L = [0, 30, 60, 90], [7.25, 7.125, 6.5, 6.25]


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    def read(content, wanted=DO, choice=None, **options):
        with open_source(save(content), TableOptions(**options)) as source:
            trace = source.trace(wanted, choice)
        return trace.time_s.tolist(), trace.values.tolist(), " ".join(source.notes)

    return read


def timed(heading, times):
    return f"{heading};DO\n" + "".join(f"{time};{7 - n / 8}\n" for n, time in enumerate(times.split("|")))


SAME = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman", "cp850")
    },
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "decimal comma": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "# t DO Temp\n" + SEMICOLONS.partition("\n")[2].replace(";", "   "),
    "spaces with units": CLEAN.replace(",", "  "),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "preamble": "sep=,\nReactor 2\nDate,2024-03-15\nSerial,1234,5\n\n" + CLEAN,
    "units row": "Time,DO,Temp\ns,mg/l,deg C\n" + CLEAN.partition("\n")[2],
    "three heading rows": "TOA5,CR1000,5,6\nTime,DO,Temp\nsec,mg/L,Deg C\n,Avg,Smp\n"
    + CLEAN.partition("\n")[2],
    "wrapped headings": '"Time\n(s)","DO\n(mg/L)","Temp\n(°C)"\n' + CLEAN.partition("\n")[2],
    "wrapped remark": CLEAN.replace("(°C)", "(°C),Remark").replace("20.5\n", '20.5,"fed\nacetate"\n', 1),
    "dashes": CLEAN.replace("\n", "\n---,---,---\n", 1),
    "empty rows": CLEAN.replace("\n", "\n,,\n \n"),
    "repeated heading": CLEAN.replace("60,", CLEAN.partition("\n")[0] + "\n60,"),
    "remark": CLEAN.replace("30,", "probe wiped\n30,"),
    "totals": CLEAN + "Mean,6.8,20.7\n",
    "torn end": CLEAN + "120,6",
    "power cut": CLEAN + "\0" * 300,
    "row names": "Time DO Temp\n"
    + "".join(f"{n} {row}\n" for n, row in enumerate(CLEAN.split()[-4:], 1)).replace(",", " "),
    "units in cells": "Time,DO,Temp\n"
    + "".join("{} s,{} mg/L,{}°C\n".format(*row.split(",")) for row in CLEAN.split()[-4:]),
    "steps above the table": "X0\t0\nSamples\t4\nDelta_X\t30\nX_Value\tDO\tTemp\n"
    + "".join("\t{1}\t{2}\n".format(*row.split(",")) for row in CLEAN.split()[-4:]),
    "newest first": "\n".join([CLEAN.partition("\n")[0], *CLEAN.splitlines()[:0:-1]]),
    "a row for each tag": "Time (s),Tag,Value,Unit\n"
    + "".join(
        f"{t},DO,{do},mg/L\n{t},Temp,{c},°C\n" for t, do, c in (row.split(",") for row in CLEAN.split()[-4:])
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_the_form_does_not_change_the_result(read, form):
    assert read(SAME[form])[:2] == (TIME_S, DO_MG_L)
    assert read(SAME[form], TEMPERATURE)[1] == [20.5, 20.5, 20.75, 21]


@pytest.mark.parametrize(
    ("heading", "times", "start"),
    [
        ("Time", "2024-03-15T23:59:30Z|2024-03-16T00:00:00Z|2024-03-16T01:00:30+01:00", "03-15 23:59:30"),
        ("Zeit", "15.03.24 23:59:30|16.03.24|16.03.24 00:00:30,000", "03-15 23:59:30"),
        ("Date;Time", "3/15/2024;11:59:30 PM|3/16/2024;12:00:00 AM|3/16/2024;12:00:30 AM", "03-15 23:59:30"),
        ("Time;Date", "23:59:30;15 Mar 2024|0:00:00;16-Mar-24|0:00:30;March 16, 2024", "03-15 23:59:30"),
        ("Date;Time", "45366;23:59:30|45367;00:00:00|45367;00:00:30", "03-15 23:59:30"),
        ("Date;Time", "45366;0.99965278|45367;0|45367;0.00034722", "03-15 23:59:30"),
        ("Date;Time", "20240315;23:59:30|20240316;00:00:00|20240316;00:00:30", "03-15 23:59:30"),
        (
            "Year;Month;Day;Hour;Min;Sec",
            "2024;3;15;23;59;30|2024;3;16;0;0;0|2024;3;16;0;0;30",
            "03-15 23:59:30",
        ),
        ("Stamp", "20240315_235930|20240316_000000|20240316_000030", "03-15 23:59:30"),
        ("Stamp", "20240315235930|20240316000000|20240316000030", "03-15 23:59:30"),
        (
            "Stamp",
            "Fri Mar 15 23:59:30 2024|Sat Mar 16 00:00:00 2024|Sat Mar 16 00:00:30 2024",
            "03-15 23:59:30",
        ),
        ("Date Time, GMT+01:00", "03/15/24 10:00:00|03/15/24 10:00:30|03/15/24 10:01:00", "03-15 09:00:00"),
        ("Time", "01/02/2024 23:59:30|02/02/2024 00:00:00|02/02/2024 00:00:30", "02-01 23:59:30"),
        ("Time", "01/02/2024 23:59:30|01/03/2024 00:00:00|01/03/2024 00:00:30", "01-02 23:59:30"),
        (
            "Date (mm/dd/yyyy);Time",
            "01/02/2024;1:00:00|01/02/2024;1:00:30|01/02/2024;1:01:00",
            "01-02 01:00:00",
        ),
        ("time", "1710547170|1710547200|1710547230", "03-15 23:59:30"),
        ("time", "1710547170000|1710547200000|1710547230000", "03-15 23:59:30"),
        ("time", "3793391970|3793392000|3793392030", "03-15 23:59:30"),
        ("time", "45366.99965278|45367|45367.00034722", "03-15 23:59:30"),
        ("time", "23:59:30|00:00:00|00:00:30", None),
        ("Elapsed", "47:59:30|48:00:00|48:00:30", None),
        ("Elapsed (mm:ss)", "00:00|00:30|01:00", None),
        ("time", "0 days 23:59:30|1 days 00:00:00|1 day, 0:00:30", None),
        ("time_min", "1|1.5|2", None),
        ("Minutes", "1|1.5|2", None),
        ("t [ms]", "0|30000|60000", None),
    ],
)
def test_ways_to_tell_the_time(save, heading, times, start):
    _, timeline = read_log(save(timed(heading, times)), TableOptions())
    assert timeline.time_s.tolist() == [0, 30, 60]
    assert timeline.start_s == (start and dt.datetime.fromisoformat(f"2024-{start}Z").timestamp())
    assert not timeline.start_doubt


def test_day_and_month_are_asked_for_only_where_they_matter(read):
    assert read(timed("Time", "01/02/2024 10:00|01/02/2024 10:05"))[0] == [0, 300]
    days = timed("Date", "01/02/2024|05/02/2024|05/03/2024")
    with pytest.raises(InputError, match="--dates day-first or"):
        read(days)
    assert read(days, dates="day-first")[0] == [0, 4 * 86400, 33 * 86400]
    with pytest.raises(InputError, match="line 3: '13/02/2024' is no date with the month first"):
        read(timed("Date", "01/02/2024|13/02/2024"), dates="month-first")


def test_the_hour_that_comes_twice(read):
    clock = ["01:40", "02:00", "02:20", "02:40", "02:00", "02:20", "02:40", "03:00"]
    log = timed("Time", "|".join(f"2024-10-27 {time}" for time in clock))
    with pytest.raises(InputError, match=r"line 6.*--timezone"):
        read(log)
    assert read(log, timezone="europe/rome")[0] == list(range(0, 8 * 1200, 1200))


def test_the_hour_that_is_skipped(read):
    log = timed("Time", "|".join(f"2024-03-31 {time}" for time in ["01:20", "01:40", "03:00", "03:20"]))
    assert "--timezone" in read(log)[2]
    assert read(log, timezone="Europe/Rome")[0] == [0, 1200, 2400, 3600]
    with pytest.raises(InputError, match="skips in spring"):
        read(log.replace("03:00", "02:00"), timezone="Europe/Rome")


def test_rows_of_one_minute_are_spread_over_it(read):
    log = timed("Time", "|".join(f"2024-03-15 10:0{n // 3}" for n in range(1, 11)))
    assert read(log)[0] == list(range(0, 200, 20))


@pytest.mark.parametrize("cell", ["", "---", "NA", "#DIV/0!", "inf", "-9999", "9.9E37", "about 7"])
def test_a_missing_reading_is_never_a_number(read, cell):
    time_s, values, notes = read(CLEAN.replace("7.25", cell))
    assert (time_s, values[1:]) == (TIME_S, DO_MG_L[1:])
    assert np.isnan(values[0])
    assert ("Line 2" in notes) == (cell in ("-9999", "9.9E37", "about 7"))


def test_thousands_and_decimals(read):
    assert read("t (s);TMP (Pa)\n0;1.250,5\n1;1.500\n", TMP)[1] == pytest.approx([1.2505, 1.5])
    doubtful = 't (s),TMP (kPa)\n0,"1,250"\n1,"1,500"\n'
    with pytest.raises(InputError, match="--decimal"):
        read(doubtful, TMP)
    assert read(doubtful, TMP, decimal="comma")[1] == [1.25, 1.5]
    assert read(doubtful, TMP, decimal="point")[1] == [1250, 1500]


def test_a_stray_decimal_comma_does_not_shift_a_row(read):
    time_s, _, notes = read(CLEAN.replace("6.5", "6,5"))
    assert time_s == [0, 30, 90]
    assert "line 4" in notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Time,DO\n", "no rows of numbers"),
        (bytes(range(256)) * 4, "not a text table"),
        (b"PK\x03\x04 and no more", "damaged"),
        ("Time,DO\n0,7,25\n30,7,12\n60,6,5\n", "semicolons or tabs"),
        (CLEAN.replace("60,", '"60,'), "line 4 opens a quote"),
        (",Time,DO\n0,noon,7.1\n1,later,7.2\n", "'noon' in 'Time' is not a time"),
        ("Dose,DO\n4,7.1\n2,7.2\n", "--time"),
        (timed("Time", "|".join(map(str, [*range(20), *range(20)]))), "line 22"),
        ("Time,DO\n0,98\n1,97\n", "--unit 'DO=%'"),
        ("Time,DO (%)\n0,98\n1,97\n", "--saturation"),
        ("Time,DO (V)\n0,4.1\n1,4.0\n", "in V, which cannot"),
        ("Time,pH\n0,7.1\n1,7.0\n", "--do among 'pH' .2."),
    ],
)
def test_refusals_name_the_file_and_the_cure(read, content, message):
    with pytest.raises(InputError, match=rf"log\.csv: .*{message}"):
        read(content)


def test_saturation_follows_temperature_and_air_pressure(read):
    log = "t (s),O2 (% air sat),T (°F),Baro (hPa)\n0,100,68,1013.25\n1,50,50,1013.25\n"
    assert read(log)[1] == pytest.approx([9.09, 11.29 / 2], abs=0.01)  # Standard Methods, table 4500-O:I
    assert read(log.replace("1013.25", "900"))[1][0] == pytest.approx(8.05, abs=0.01)
    assert read(log, saturation="8 mg/L")[1] == [8, 4]
    # Moist air at 20 °C holds 20.95 % of (1013.25 - 23.4) hPa of oxygen.
    assert read("t (s),pO2 (hPa),T (°C)\n0,207.4,20\n1,0,20\n")[1] == pytest.approx([9.09, 0], abs=0.01)


def test_the_measurement_is_preferred_to_its_relatives(read):
    log = "t,DO setpoint,DO (V),DO avg,DO (%),DO 2,DO (mg/L),CO2 (mg/L)\n0,1,2,3,4,,6,7\n1,1,2,3,4,,6,7\n"
    assert read(log)[1] == [6, 6]
    assert read(log, choice="do avg")[1] == read(log, choice="4")[1] == [3, 3]


@pytest.mark.parametrize("cells", ["on OFF", "TRUE false", "1 0", "100 0", "Open Closed"])
def test_switches(save, cells):
    path = save("t,Aeration,pH\n0,{},7\n1,{},7.1\n2,,7.2\n".format(*cells.split()))
    with open_source(path, TableOptions()) as source:
        np.testing.assert_array_equal(source.switch(AERATION).values, [1, 0, np.nan])
        with pytest.raises(InputError, match="not a switch"):
            source.switch(AERATION, "pH")


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("do_mg_l", "do", "mg/L"),
        ("Temp, °F (LGR S/N: 1)", "Temp", "°F"),
        ("OUR (mg/(L h))", "OUR", "mg/L/h"),
        ("DO (tank 2)", "DO (tank 2)", ""),
        ("DO reactor C", "DO reactor C", ""),
        ("Druck in mbar", "Druck", "mbar"),
        ("mbr.permeability [LMH/bar]", "mbr.permeability", "LMH/bar"),
    ],
)
def test_headings(heading, name, unit):
    assert split_heading(heading) == (name, unit)


def test_a_table_without_time(save):
    table = read_table(
        save("measure,dose,y\nour,1,0.63\nour,2,0.61\nTotal,3,1.24\nFrom my notebook\n"), TableOptions()
    )
    assert [column.texts.tolist() for column in table.columns] == [
        ["our", "our"],
        ["1", "2"],
        ["0.63", "0.61"],
    ]


def test_a_workbook(tmp_path, read):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Log")
    sheet.append(["Day", "Clock", "DO\n(mg/L)"])
    for time_s, do in zip(TIME_S, DO_MG_L, strict=True):
        sheet.append([dt.date(2024, 3, 15), dt.time(10, *divmod(time_s, 60)), do])
    book.save(tmp_path / "book.xlsx")
    content = (tmp_path / "book.xlsx").read_bytes()
    assert read(content)[:2] == (TIME_S, DO_MG_L)
    with pytest.raises(InputError, match="Did you mean 'Log'"):
        read(content, sheet="logs")


def test_an_old_workbook(read):
    assert read(Path(__file__).with_name("excel97.xls").read_bytes())[:2] == (TIME_S, DO_MG_L)


PIECES = [
    *(
        ",",
        ";",
        "\t",
        " ",
        "\n",
        "\r",
        '"',
        "\0",
        "-",
        ".",
        ":",
        "/",
        "(",
        "[",
        "e",
        "°",
        "١",
        "Time",
        "DO",
        "%",
    ),
    *("0", "7.5", "1,234", "1e999", "9" * 30, "1710547170", "45366.5", "on", "NA", "Total", "Date", "min"),
    *("2024-10-27 02:30", "01/02/2024", "31/02/0000", "25:61:00", "12:00 PM", "+01:00"),
]
EDITS = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 12), st.sampled_from(PIECES)), max_size=8)


@settings(max_examples=200)
@given(st.sampled_from([form for form in SAME.values() if isinstance(form, str)]), EDITS)
@pytest.mark.filterwarnings("error")
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, text, edits):
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(text.encode())
    with suppress(InputError), open_source(path, TableOptions()) as source:
        trace = source.trace(DO)
        assert trace.time_s[0] == 0
        assert (np.diff(trace.time_s) >= 0).all()
        assert not np.isinf(trace.values).any()


def test_a_run_of_digits_too_long_for_a_float_is_a_missing_reading(read):
    time_s, values, _ = read(f"Time (s),DO (mg/L)\n0,7\n30,{'9' * 400}\n60,6\n90,5\n")
    assert [pair for pair in zip(time_s, values, strict=True) if pair[1] > 0] == [(0, 7), (60, 6), (90, 5)]
