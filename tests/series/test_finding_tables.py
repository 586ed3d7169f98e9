"""Tables are found by their values, or as the scenario describes them. All figures are invented."""

import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cosim
from cosim.scenario.loading import load_case
from support import TWO_BUS, write

HALVES = pd.date_range("2026-07-13", periods=96, freq="30min")
KW = 300.0 + 10 * (np.arange(96) % 11)
HALF = pd.Timedelta(minutes=30)
USES = {
    "power": {"loads": {"profile": "x", "unit": "kw"}},
    "price": {"tariff": {"import_per_kwh": "x"}},
    "sun": {"pv": [{"bus": "b", "kw": 400, "profile": "x"}]},
    "pv": {"pv": [{"bus": "b", "kw": 400, "profile": "x", "unit": "kw"}]},
}


def read(text, use="power", name="x.csv", more=None, **keys):
    if text is not None:
        write(name, text)
    feeder = write("f.dss", TWO_BUS)
    return load_case({"feeder": {"path": feeder}, "series": {"x": {"file": name, **keys}}, **USES[use], **(more or {})})


def rows(header, row, times=HALVES):
    return "\n".join([*([header] if header else []), *(row(t, i) for i, t in enumerate(times))]) + "\n"


def by_day(header, row):
    return "\n".join([header, *(row(HALVES[48 * day], KW[48 * day : 48 * day + 48]) for day in (0, 1))])


FORMS = {
    "facts above": "Zähler;Von;Bis;Einheit\n4711;13.07.2026;14.07.2026;kWh\n"
    + rows("Zeitpunkt;Wert", lambda t, i: f"{t:%d.%m.%Y %H:%M};{KW[i] / 2:.0f},0"),
    "a unit beside its label": "Name,Someone\nUnit,MW\n\n" + rows("When,Net", lambda t, i: f"{t},{KW[i] / 1000}"),
    "mostly words": rows("a,b,c,Beginn,d,kW", lambda t, i: f"x,north,ok,{t},y,{KW[i]}"),
    "a bar in a name": rows("Span,Area,kW", lambda t, i: f"{t} - {t + HALF},A|B,{KW[i]}"),
    "start to end": rows("Period,kW", lambda t, i: f"{t}\u00a0to\u00a0{t + HALF},{KW[i]}"),
    "periods by number": rows("Dzień;Okres;kW", lambda t, i: f"{t:%Y-%m-%d};{i % 48 + 1};{KW[i]}"),
    "clocks without a colon": rows("Day;Tid;kW", lambda t, i: f"{t:%Y%m%d};{t:%H%M};{KW[i]}"),
    "a date in unnamed parts": rows("A;B;C;D;kW", lambda t, i: f"{t.year};{t.month};{t.day};{i % 48 + 1};{KW[i]}"),
    "month names": rows("Quand;kW", lambda t, i: f"{t.day} juillet 2026 {t:%Hh%M};{KW[i]}"),
    "a zone in each cell": rows("t,kW", lambda t, i: f"{t:%m/%d/%Y %I:%M %p} EDT,{KW[i]}"),
    "last minutes": rows("t,kW", lambda t, i: f"{t + HALF - pd.Timedelta(minutes=1)},{KW[i]}"),
    "ends without a word": rows("t,kW", lambda t, i: f"{t + HALF},{KW[i]}"),
    "a time of revision": rows(
        "Revised,Day,From,kW", lambda t, i: f"2026-08-0{t.day % 7 + 1} 06:11,{t:%Y-%m-%d,%H:%M},{KW[i]}"
    ),
    "spaces": rows("day clock kW", lambda t, i: f"{t:%Y-%m-%d  %H:%M}   {KW[i]}"),
    "overlapping downloads": rows("t,kW", lambda t, i: f"{t},{KW[i]}")
    + rows("t,kW", lambda t, i: f"{t},{KW[i]}", HALVES[:9]),
    "a day per row": by_day(
        "Site,Unit,Day," + ",".join(f"{t + HALF:%H:%M}" for t in HALVES[:48]),
        lambda t, kw: f"Hill 33kV,MW,{t:%d%b%Y},".upper() + ",".join(map(str, kw / 1000)),
    ),
    "numbered columns": by_day(
        "Day," + ",".join(f"kWh_{n}" for n in range(1, 49)), lambda t, kw: f"{t:%Y%m%d}," + ",".join(map(str, kw / 2))
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_need_no_key(form):
    case = read(FORMS[form])
    assert case.series["x"] == pytest.approx(KW)
    assert case.timeline.times.tz_localize(None).tolist() == HALVES.tolist()


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (rows("", lambda t, i: f"{t:%j/%Y %H%M}~{KW[i]}"), {"header": False, "separator": "~", "time_columns": [1], "time_format": "%j/%Y %H%M"}),
        ("note\n# n,x\n" + rows("", lambda t, i: f"{i},{KW[i]}"), {"header": 2, "column": "x", "start": "13 July 2026", "step_minutes": 30}),
        (rows("", lambda t, i: f"{KW[i]}"), {"header": False, "start": "2026-07-13", "step_minutes": 30}),
        (rows("other,a,b,v", lambda t, i: f"{t + 5 * HALF},{t:%Y-%m-%d,%H:%M},{KW[i]}"), {"time_columns": ["a", "b"]}),
    ],
)  # fmt: skip
def test_any_table_can_be_described(text, keys):
    case = read(text, **keys)
    assert case.series["x"] == pytest.approx(KW)
    assert case.timeline.times.tolist() == HALVES.tolist()


def test_a_refusal_shows_the_lines_and_one_snippet_that_settles_all():
    times = HALVES[:24] - pd.Timedelta(days=12)
    text = rows("t;site;a;b", lambda t, i: "\n".join(f"{t:%d.%m.%Y %H:%M};{s};{'Bad' if i == 3 else '1,250'};{i}" for s in "NS"), times)  # fmt: skip
    with pytest.raises(cosim.InputError) as refusal:
        read(text)
    message = str(refusal.value)
    assert "2: 01.07.2026 00:00 | N | 1,250 | 0" in message
    keys = tomllib.loads(message.partition("[series.x]\n")[2])
    assert {"where", "day_first", "column", "unit"} <= keys.keys()
    assert len(read(text, **keys).timeline) == 24


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_periods_count_on_through_a_change_of_the_clock(day, hours):
    start = pd.Timestamp(day) - pd.Timedelta(days=1)
    times = pd.date_range(start, periods=2 * (48 + hours), freq="30min", tz="Europe/London")
    text = rows("Day,SP,kW", lambda t, i: f"{t:%Y-%m-%d},{(t - t.normalize()) // HALF + 1},{i}", times)
    with pytest.raises(cosim.InputError, match="timezone = "):
        read(text)
    case = read(text, timezone="Europe/London")
    assert case.series["x"].tolist() == list(range(len(times)))
    assert case.timeline.times.tolist() == times.tolist()


def test_a_day_with_its_number_of_rows_is_in_order_however_the_repeated_hour_is_labelled():
    hours = [0, 1, 2, 2, *range(3, 24)]
    text = rows("t,kW", lambda hour, i: f"2026-11-01 {hour:02}:00,{i}", hours)
    assert read(text, more={"time": {"timezone": "America/Denver"}}).series["x"].tolist() == list(range(25))


def test_advice_does_not_ask_for_a_zone_that_is_set():
    text = "t,kW\n2026-07-13 00:00,1\n2026-07-13 01:00,2\n2026-07-13 02:00,2\n2026-07-13 04:00,3\n"
    with pytest.raises(cosim.InputError, match="rows are missing") as refusal:
        read(text, timezone="Europe/Oslo")
    assert "timezone" not in str(refusal.value)


def test_a_reading_off_the_beat_holds_until_the_next():
    text = "t,kW\n" + "".join(
        f"2026-07-13 00:{m:02},{kw}\n" for m, kw in ((0, 10), (15, 10), (21, 70), (30, 10), (45, 10))
    )
    text += "".join(f"2026-07-13 01:{m:02},5\n" for m in (0, 15, 30, 45))
    assert read(text, more={"time": {"step_minutes": 60}}).series["x"] == pytest.approx([10 + 60 * 9 / 60, 5])


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_energy_is_conserved_where_a_meter_changes_its_interval(stamps):
    edges = pd.date_range("2026-07-13", periods=24, freq="h").append(
        pd.date_range("2026-07-14", periods=97, freq="15min")
    )
    times = edges[:-1] if stamps == "start" else edges[1:]
    case = read(rows("t,kWh", lambda t, i: f"{t},{200 if i < 24 else 50}", times), stamps=stamps)
    assert case.series["x"] == pytest.approx(np.full(192, 200))
    assert case.timeline.times[0] == edges[0]


def test_a_historians_words_and_values_out_of_range_are_gaps():
    cells = ["10", "I/O Timeout", "30", "9000", "50", "kaputt", "70"]
    text = rows("t,kW", lambda t, i: f"{t},{cells[i]}", HALVES[:7])
    case = read(text, fill="linear", missing=["Kaputt"], valid_range=[0, 100])
    assert case.series["x"] == pytest.approx([10, 20, 30, 40, 50, 60, 70])


def test_blocks_under_other_headers_are_other_series():
    text = "".join(
        "\nA day\n"
        + rows(f"t,{way} kW", lambda t, i, s=sign, d=day: f"{t},{s * KW[48 * d + i]}", HALVES[48 * day :][:48])
        for day in (0, 1)
        for way, sign in (("in", 1), ("out", -1))
    )
    assert read(text, column="out kW").series["x"] == pytest.approx(-KW)
    with pytest.raises(cosim.InputError, match='column = "in kW"'):
        read(text)


def test_a_sheet_for_each_day():
    book = openpyxl.Workbook()
    for day in (0, 1):
        sheet = book.create_sheet()
        sheet.append(["t", "kW"])
        for index in range(48 * day, 48 * day + 48):
            sheet.append([HALVES[index].to_pydatetime(), KW[index]])
    book.save("x.xlsx")
    assert read(None, name="x.xlsx", sheet="*").series["x"] == pytest.approx(KW)


def test_parquet_keeps_its_zone():
    pd.DataFrame({"Energy (kWh)": KW / 2}, HALVES.tz_localize("Europe/Rome")).to_parquet("x.parquet")
    case = read(None, name="x.parquet")
    assert case.series["x"] == pytest.approx(KW)
    assert str(case.timeline.times.tz) == "Europe/Rome"


def test_nem12_with_two_registers_of_different_intervals():
    days = [("20260713", KW[:48]), ("20260714", KW[48:])]
    lines = ["100,NEM12,202607150000,A,B", "200,N1,E1B1,E1,E1,,M,Wh,30,"]
    lines += [f"300,{day},{','.join(map(str, 500 * kw))},A,,,20260715000000," for day, kw in days]
    lines += ["200,N1,E1B1,B1,B1,,M,kWh,15,", *(f"300,{day},{'2,' * 96}A,,,20260715000000," for day, _ in days), "900"]
    case = read("\n".join(lines), column="E1")
    assert case.series["x"] == pytest.approx(KW.repeat(2))
    assert case.timeline.times[0] == pd.Timestamp("2026-07-13T00:00+10:00")


def green_button(prologue=""):
    def entry(own, related, content):
        return f'<entry><link rel="self" href="{own}"/><link rel="related" href="{related}"/><content>{content}</content></entry>'

    entries = []
    for number, (direction, exponent) in enumerate(((1, 3), (19, 0))):
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>1800</duration><start>{t.timestamp() + 6 * 3600:.0f}</start></timePeriod><value>{kw / 2:.0f}</value></IntervalReading>"
            for t, kw in zip(HALVES, KW, strict=True)
        )
        kind = f"<flowDirection>{direction}</flowDirection><powerOfTenMultiplier>{exponent}</powerOfTenMultiplier><uom>72</uom>"
        entries.append(entry(f"m/{number}", f"t/{number}", "<MeterReading/>"))
        entries.append(entry(f"m/{number}/IntervalBlock/1", "", f"<IntervalBlock>{readings}</IntervalBlock>"))
        entries.append(entry(f"t/{number}", "", f"<ReadingType>{kind}</ReadingType>"))
    local = "<LocalTimeParameters><dstOffset>3600</dstOffset><tzOffset>-25200</tzOffset></LocalTimeParameters>"
    return f'<?xml version="1.0"?>{prologue}<feed xmlns="urn:x">{"".join(entries)}{entry("l", "", local)}</feed>'


def test_green_button_follows_its_links_to_each_readings_type():
    case = read(green_button(), name="x.xml", column="delivered")
    assert case.series["x"] == pytest.approx(KW)
    assert case.timeline.times[0] == pd.Timestamp("2026-07-13", tz="America/Denver")
    assert read(None, name="x.xml", column="received Wh").series["x"] == pytest.approx(KW / 1000)


def test_xml_with_an_entity_is_refused():
    with pytest.raises(cosim.InputError, match="DOCTYPE or entities"):
        read(green_button('<!DOCTYPE feed [<!ENTITY unit "72">]>'), name="x.xml")


SUN = np.maximum(np.cos((np.arange(96) / 2 % 24 - 12) * np.pi / 12), 0)


def test_irradiance_is_a_multiplier_and_no_power():
    text = rows("t,GHI (W/m²)", lambda t, i: f"{t},{900 * SUN[i]}")
    assert read(text, "sun").series["x"] == pytest.approx(0.9 * SUN)
    with pytest.raises(cosim.InputError, match="W/m², which is no power"):
        read(text, "pv")


def test_utc_is_read_from_a_note_and_else_the_sun_gives_it_away():
    text = rows("t,kW", lambda t, i: f"{t + 10 * HALF},{400 * SUN[i]}")
    local = {"time": {"timezone": "America/Chicago"}}
    case = read("All times are in UTC\n" + text, "pv", more=local)
    assert (case.timeline.times[case.series["x"].argmax()].hour, case.warnings) == (12, ())
    assert "centred on 17:15" in read(text, "pv", more=local).warnings[0]


@pytest.mark.parametrize(
    ("currency", "mean", "verdict"),
    [("GBP", 13, "refused"), ("AUD", 68, "refused"), ("SEK", 600, "refused"), ("JPY", 25, "read"), ("EUR", 0.3, "read"),
     ("EUR", 3, "doubted"), ("XYZ", 68, "doubted")],
)  # fmt: skip
def test_a_price_without_a_unit_is_judged_in_its_currency(currency, mean, verdict):
    text = rows("t,price", lambda t, i: f"{t},{mean + 0.01 * (i % 2)}")
    if verdict == "refused":
        with pytest.raises(cosim.InputError, match=r"absurd per kWh.*/MWh.*ct/kWh"):
            read(text, "price", more={"currency": currency})
    else:
        assert bool(read(text, "price", more={"currency": currency}).warnings) == (verdict == "doubted")


def test_an_assumed_unit_and_an_unused_file_are_warned_of():
    text = rows("t,v", lambda t, i: f"{t},{KW[i]}")
    assert (
        'it would be 2 times that. To settle that, set its unit, as unit = "kW" in [series.x]' in read(text).warnings[0]
    )
    assert read(text, unit="kW").warnings == ()
    assert read(text, more={"loads": {}}).warnings[0].startswith("Nothing uses x.csv")


@pytest.mark.parametrize("typed", ["2026-07-13 06:00", "13.07.2026 6:00", '"July 13, 2026 6 am"', "7/13/2026 06:00"])
def test_a_start_as_people_type_it(typed):
    path = write("s.toml", f'[feeder]\nname = "ieee33"\n[time]\nstart = {typed}  # morning\n')
    assert load_case(path).timeline.times[0] == pd.Timestamp("2026-07-13 06:00")


@pytest.mark.parametrize(("typed", "why"), [("01/02/2026", "2026-01-02 for 2 January, or"), ('"soon"', "is no date")])
def test_a_start_in_doubt_is_refused_in_our_words(typed, why):
    with pytest.raises(cosim.InputError, match=f"time.start.*{why}"):
        load_case(write("s.toml", f'[feeder]\nname = "ieee33"\n[time]\nstart = {typed}\n'))


def test_registers_that_take_turns_are_added_up():
    wide = rows("t,day kW,night kW", lambda t, i: f"{t},{KW[i]}," if 7 <= t.hour < 22 else f"{t},,{KW[i]}")
    with pytest.raises(cosim.InputError, match=r'column = \["day kW", "night kW"\]'):
        read(wide, column="day kW")
    assert read(wide, column=["day kW", "night kW"]).series["x"] == pytest.approx(KW)
    long = rows("t,Register,kW", lambda t, i: "\n".join(f"{t},{way} {'day' if 7 <= t.hour < 22 else 'night'},{KW[i] * (way == 'In')}" for way in ("In", "Out")))  # fmt: skip
    with pytest.raises(cosim.InputError, match=r'"Register" = \["In night", "In day"\]'):
        read(long)
    assert read(long, where={"Register": ["In night", "In day"]}).series["x"] == pytest.approx(KW)


def test_one_day_with_its_date_in_the_title_and_a_row_for_each_quantity():
    def row(label, values):
        return ";".join([label, *map(str, values)])

    text = "\n".join(["A market;13/07/2026", row("", range(1, 25)), row("Price (EUR/MWh)", range(40, 64)), row("Sold (MWh)", [7] * 24)])  # fmt: skip
    case = read(text, "price", where={"column 1": "Price (EUR/MWh)"})
    assert case.series["x"] == pytest.approx(np.arange(40, 64) / 1000)
    assert case.timeline.times[0] == HALVES[0]


def test_blank_ends_a_summary_and_a_false_suffix():
    text = rows("t\tkind\tv", lambda t, i: f"{t}\tkWh\t{KW[i] / 2 if 2 <= i < 90 else ''}")
    case = read(text + f"Day\tSummary\tv\n{HALVES[0]}\tTotal\t99\n{HALVES[0]}\tMax\t9\n", name="x.xls")
    assert case.series["x"] == pytest.approx(KW[2:90])
    assert case.timeline.times[0] == HALVES[2]


def test_a_register_that_is_read_at_the_ends_of_whole_days():
    case = read(rows("t,kWh", lambda t, i: f"{t + HALF},{5000 + KW[: i + 1].sum() / 2}"))
    assert case.series["x"] == pytest.approx(KW[1:])
    assert case.timeline.times[0] == HALVES[1]


def test_a_day_of_zeros_in_a_load_is_doubted():
    times = pd.date_range("2026-07-13", periods=96, freq="h")
    assert "exactly 0 for 26 hours" in read(rows("t,kW", lambda t, i: f"{t},{300 * (i < 70)}", times)).warnings[0]


def test_a_short_japanese_header_gives_its_unit():
    write("x.csv", rows("DATE,実績(万kW)", lambda t, i: f"{t},{KW[i] / 1e4}"), "cp932")
    assert read(None).series["x"] == pytest.approx(KW)
    assert read(rows("t,v", lambda t, i: f"{t},{KW[i] / 1e4}"), unit="10 MW").series["x"] == pytest.approx(KW)


@pytest.mark.parametrize("first", ["Bad", ""])
def test_a_gap_in_the_first_row_does_not_shift_a_series_without_times(first):
    keys = {"start": "2026-07-13", "step_minutes": 60, "fill": "zero"}
    assert read(f"{first}\n5\n6\n7\n", header=False, **keys).series["x"].tolist() == [0, 5, 6, 7]
    assert read(f"kW\n{first}\n5\n6\n7\n", **keys).series["x"].tolist() == [0, 5, 6, 7]
