"""A written series reads back the same in every form, or the fault is named."""

from datetime import datetime, time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cosim
from cosim.scenario.loading import load_case
from cosim.series.resampling import average
from support import VILLAGE, profile, scenario, write

SPELLINGS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%y %H:%M", "%m/%d/%Y %I:%M %p"),
    *("%d-%b-%Y %H:%M", "%B %d, %Y %H:%M", "%Y%m%d %H:%M", "%Y-%m-%dT%H:%M:%S+02:00", "%Y-%m-%d|%H:%M", None),
]
values = st.lists(st.integers(0, 3 * 10**7).map(lambda n: n / 10**4), min_size=3, max_size=40).map(
    lambda own: [0.25, *own]
)
in_own_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def read(name="p.csv", more="", time_table=""):
    tables = f'[profiles]\nfile = "{name}"\n{more}\n[objective]\nunit = "yen"\n[tariff]\nimport_per_kwh = "net load"\n[time]\n{time_table}'
    case = load_case(scenario(tables))
    return case.series["net load"].tolist(), case


@in_own_folder
@given(
    values=values,
    spelling=st.sampled_from(SPELLINGS),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Lastgang Süd 2028\n\n", "# exported 2028-03-05\n"]),
    header=st.sampled_from(["net load", " NET LOAD ", "Net_Load"]),
    gaps=st.booleans(),
    minutes=st.sampled_from([15, 60, 180]),
)
def test_csv_in_every_form(
    values, spelling, separator, decimal, grouped, encoding, newline, title, header, gaps, minutes
):
    times = pd.date_range("2028-02-28 20:00", periods=len(values), freq=f"{minutes}min")  # into a leap day
    numbers = [
        f"{value:{',' * grouped}.4f}".translate(str.maketrans(".,", ",.") if decimal == "," else {}) for value in values
    ]
    rows = [
        [*(own.strftime(spelling).split("|") if spelling else ()), number]
        for own, number in zip(times, numbers, strict=True)
    ]
    rows.insert(0, [*("Date", "Time")[: len(rows[0]) - 1], header])
    lines = [separator.join(f'"{cell}"' if separator in cell else cell for cell in row) for row in rows]
    text = title + ("\n" + separator * (len(rows[0]) - 1) + "\n" if gaps else "\n").join(lines) + "\n"
    write("p.csv", text.replace("\n", newline), encoding)
    found, case = read()
    assert found == values
    if spelling:
        assert case.timeline.times.tz_localize(None).tolist() == times.tolist()


@in_own_folder
@given(values=values, form=st.sampled_from(["dates", "split", "text", "none"]), title=st.booleans())
def test_xlsx_in_every_form(values, form, title):
    book, times = openpyxl.Workbook(), pd.date_range("2028-02-28 20:00", periods=len(values), freq="h").to_pydatetime()
    stamps = {
        "dates": lambda t: [t],
        "split": lambda t: [t.date(), t.time()],
        "text": lambda t: [f"{t:%d.%m.%Y %H:%M}"],
        "none": lambda t: [],
    }[form]
    for row in [["Site 7, measured"], []] * title + [[*("Date", "Time")[: len(stamps(times[0]))], "Net load"]]:
        book.active.append(row)
    for own, value in zip(times, values, strict=True):
        book.active.append([*stamps(own), value])
    book.create_sheet("Notes").append(["nothing to read"])
    book.save("p.xlsx")
    assert read("p.xlsx")[0] == values


def test_a_workbook_with_two_sheets_of_data_needs_one_named():
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1.234), (book.create_sheet("Other"), 2)):
        for row in (["time", "net load"], [time(0), value], [time(12), value]):
            sheet.append(row)
    book.save("p.xlsx")
    with pytest.raises(cosim.InputError, match="sheets Sheet, Other all hold data"):
        read("p.xlsx")
    assert read("p.xlsx", 'sheet = "sheet"', "steps = 3")[0] == [1.234] * 3


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
@pytest.mark.parametrize("offsets", [True, False])
def test_both_daylight_saving_days(day, hours, offsets):
    times = pd.date_range(day, periods=hours + 2, freq="h", tz="Europe/Berlin")
    stamps = [own.isoformat() if offsets else f"{own:%Y-%m-%d %H:%M}" for own in times]
    write("p.csv", "time,net load\n" + "".join(f"{stamp},{index}\n" for index, stamp in enumerate(stamps)))
    found, case = read(time_table='timezone = "Europe/Berlin"')
    assert found == list(range(hours + 2))
    assert case.price(list(range(24))).tolist() == [own.hour for own in times]
    if offsets:
        assert read()[0] == found
    else:
        with pytest.raises(cosim.InputError, match="set timezone"):
            read()


def test_a_run_in_one_zone_reads_a_file_in_another():
    write("p.csv", "time,net load\n" + "".join(f"2026-07-01T{hour:02}:00Z,{hour}\n" for hour in range(24)))
    assert read(time_table="start = 2026-07-01T05:00:00+02:00\nsteps = 2")[0] == [3, 4]


@pytest.mark.parametrize("stamps", [range(24), range(1, 25), [f"{h}:00" for h in range(1, 25)]])
def test_hours_of_a_day_repeat(stamps):
    write("p.csv", "hour,net load\n" + "".join(f"{stamp},{index}\n" for index, stamp in enumerate(stamps)))
    assert read(time_table="start = 2026-05-01T22:00:00\nsteps = 4")[0] == [22, 23, 0, 1]


@given(values, st.integers(1, 50))
def test_resampling_conserves_energy(values, steps):
    length = len(values) / steps
    resampled = average(np.arange(len(values) + 1.0), np.array(values), length * np.arange(steps), length)
    assert resampled.sum() * length == pytest.approx(sum(values), rel=1e-9)


DAY = "2026-07-01"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"time,net load\n{DAY} 00:00,1\n{DAY} 01:00,1\n{DAY} 02:00,1\n{DAY} 05:00,1",
            "line 4.*rows are missing after",
        ),
        (f"time,net load\n{DAY} 00:00,1\n{DAY} 01:00,1\n{DAY} 01:00,2", "line 4.*also on line 3"),
        (f"time,net load\n{DAY} 00:00,1\n{DAY} 01:00,\n{DAY} 02:00,2", "line 3.*value is missing"),
        (f"time,net load\n{DAY} 00:00,high\n{DAY} 01:00,1", "line 2.*'high' is not a number"),
        ("time,net load\n01/07/2026 00:00,1\n01/07/2026 01:00,1", "day or its month first"),
        ("time,net load\n2026-02-29 00:00,1\n2026-02-29 01:00,1", "not a date"),
        (f"time;net load\n{DAY} 00:00;1,250\n{DAY} 01:00;2,500", "decimal mark or a thousands mark"),
        (f"time,net load\n{DAY} 00:00,1,5\n{DAY} 01:00,2,5", "3 cells under 2"),
        ("time,net load\n0,1\n15,1\n30,1", "hours, minutes or steps"),
        ("net load,Net Load\n1,2\n1,2", "2 columns are named"),
        ("1\n2\n", "no header"),
    ],
)
def test_what_is_in_doubt_is_named(text, message):
    write("p.csv", text)
    with pytest.raises(cosim.InputError, match=message):
        read()


def test_the_named_settings_settle_those_doubts():
    write("p.csv", "time;net load\n01/07/2026 00:00;1,250\n01/07/2026 01:00;2,500")
    found, case = read(more='decimal = ","\nday_first = true')
    assert (found, case.timeline.times[0]) == ([1.25, 2.5], datetime(2026, 7, 1))
    with pytest.raises(cosim.InputError, match="too short"):
        read(more='decimal = ","\nday_first = true', time_table="steps = 3")


def test_profiles_by_load_and_by_group_in_kw_and_per_unit():
    tables = profile(rest=[0.5], farms=[2700], House=[15], sun=[80])
    loads = '[loads]\nprofile = "rest"\n[[loads.group]]\nbuses = ["farm"]\nprofile = "farms"\nunit = "kw"\n'
    case = load_case(
        scenario(
            tables
            + loads
            + '[[loads.group]]\nnames = ["HO*"]\nprofile = 0.1\n[[pv]]\nbus = "mill"\nkw = 100\nprofile = "sun"\nunit = "kw"',
            VILLAGE,
        )
    )

    def kw(case):
        return [
            load.kw * case.demand.p[row, 0] for load, row in zip(case.network.loads, case.demand.load_rows, strict=True)
        ]

    assert kw(case) == pytest.approx([700, 2200, 500, 3, -80])
    assert kw(load_case(scenario(tables + '[loads]\nby_name = true\nunit = "kw"', VILLAGE))) == pytest.approx(
        [1400, 1100, 250, 15]
    )
