"""Small files in the forms that meters, exchanges and PV models write. All their figures are invented."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.scenario.loading import load_case
from support import cli, scenario, write

USES = {"power": '[loads]\nprofile = "x"\nunit = "kw"', "price": '[tariff]\nimport_per_kwh = "x"'}
YEAR = pd.date_range("2026", periods=8760, freq="h")


def read(text, use="power", keys="", time="", encoding="utf-8"):
    write("x.csv", text, encoding)
    case = load_case(scenario(f'[series.x]\nfile = "x.csv"\n{keys}\n{USES[use]}\n[time]\n{time}'))
    return case.series["x"].tolist(), case


def lines(header, row, times):
    return "\n".join([header, *(row(time, index) for index, time in enumerate(times))]) + "\n"


def watts(time):
    return 1000 * (100 * time.month + time.day) + time.hour


# Each gives (100 × month + day + hour / 1000) kW in a year that has no number of its own.
TYPICAL = {
    "PVWatts": (
        '"PVWatts: Hourly PV Performance Data"\n"Lat (deg N):","39.7"\n"DC System Size (kW):","4"\n""\n'
        '"Month","Day","Hour","Beam Irradiance (W/m^2)","AC System Output (W)"',
        lambda t, _: f'"{t.month}","{t.day}","{t.hour}","0","{watts(t)}"',
        '"Totals"," "," ","1","2"',
        'column = "AC System Output (W)"',
    ),
    "PVGIS": (
        "Latitude (decimal degrees):\t45.000\nRadiation database:\tSARAH\n\ntime,P,G(i),Int",
        lambda t, _: f"{2005 + t.month % 5 * 4}{t:%m%d:%H}10,{watts(t)},0.0,0.0",
        "\nP: PV system power (W)\nG(i): Global irradiance on the inclined plane (W/m2)\n\nPVGIS (c) Somebody, 2001-2026",
        'column = "P"',
    ),
    "NSRDB": (
        "Source,Location ID,Latitude,Time Zone,Elevation,GHI Units\nNSRDB,1234,39.7,-7,1600,w/m2\nYear,Month,Day,Hour,Minute,GHI",
        lambda t, _: f"{2001 + t.month % 3 * 4},{t.month},{t.day},{t.hour},30,{watts(t)}",
        "",
        'unit = "W"',
    ),
    "SAM": (
        "Time stamp,System power generated | (kW)",
        lambda t, _: f'"{t:%b} {t.day}, {t:%I:%M %p}",{watts(t) / 1000}'.replace("AM", "am").replace("PM", "pm"),
        "",
        "",
    ),
    "EnergyPlus": (
        "Date/Time,Electricity:Facility [J](Hourly)",
        lambda t, _: f" {t:%m/%d}  {t.hour + 1:02}:00:00,{3600 * watts(t)}",
        "",
        "",
    ),
}


@pytest.mark.parametrize("form", TYPICAL)
def test_a_typical_year_is_laid_onto_a_leap_year(form):
    header, row, footer, keys = TYPICAL[form]
    found, case = read(lines(header, row, YEAR) + footer, keys=keys, time="start = 2028-02-28T23:00:00\nsteps = 27")
    assert found == pytest.approx([228.023, *(228 + np.arange(24) / 1000), 301, 301.001])
    assert "a typical year" in " ".join(case.notes)


def test_a_typical_year_keeps_standard_time_in_summer():
    header, row, _, _ = TYPICAL["SAM"]
    time = 'start = 2026-07-01T13:00:00\nsteps = 1\ntimezone = "America/Denver"'
    assert read(lines(header, row, YEAR), time=time)[0] == pytest.approx([701.012])


def end(time):
    return time + pd.Timedelta(hours=1)


def naive_end(time):
    return end(time.tz_localize(None))


# Each gives a price of (20 + index) per MWh, across both changes of the clock.
EXCHANGES = {
    "ENTSO-E": (
        "Europe/Berlin",
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"',
        lambda t, i: f'"{t:%d.%m.%Y %H:%M} - {naive_end(t):%d.%m.%Y %H:%M}","{20 + i}","EUR"',
        "",
    ),
    "Nord Pool": (
        "Europe/Berlin",
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR)",
        lambda t, i: f"{t:%d.%m.%Y %H:%M:%S};{end(t):%d.%m.%Y %H:%M:%S};{20 + i},00",
        'unit = "EUR/MWh"',
    ),
    "PJM": (
        "America/New_York",
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,type,total_lmp_da",
        lambda t, i: "\n".join(
            f"{t.tz_convert('UTC'):%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},{k},{zone},ZONE,{20 + i + 50 * k}"
            for k, zone in enumerate(("EAST", "WEST"))
        ),
        'column = "total_lmp_da"\nunit = "$/MWh"\nwhere = { pnode_name = "east" }',
    ),
    "ERCOT": (
        "America/Chicago",
        "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price",
        lambda t, i: f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{'NY'[t.fold]},HB_NORTH,{20 + i}",
        'unit = "$/MWh"\ntimezone = "America/Chicago"',
    ),
    "offsets": ("Europe/Berlin", "time,price_ct_per_kwh", lambda t, i: f"{t.isoformat()},{(20 + i) / 10}", ""),
    "ends on the new clock": (
        "Europe/Berlin",
        "Interval End,$/MWh",
        lambda t, i: f"{end(t):%Y-%m-%d %H:%M},{20 + i}",
        'timezone = "Europe/Berlin"',
    ),
}
CHANGES = {"Europe": ("2026-03-28", "2026-10-24"), "America": ("2026-03-07", "2026-10-31")}


@pytest.mark.parametrize("season", [0, 1])
@pytest.mark.parametrize("form", EXCHANGES)
def test_prices_across_a_change_of_the_clock(form, season):
    zone, header, row, keys = EXCHANGES[form]
    times = pd.date_range(CHANGES[zone.split("/")[0]][season], periods=72, freq="h", tz=zone)
    text = lines(header, row, times)
    if form == "ENTSO-E":
        text = text.replace('"29.03.2026 03:00 -', '"29.03.2026 02:00 - 29.03.2026 03:00","",""\n"29.03.2026 03:00 -')
    found, case = read(text, "price", keys)
    assert found == pytest.approx((20 + np.arange(72)) / 1000)
    assert case.price(list(range(24))).tolist() == times.hour.tolist()
    assert case.timeline.repeated(list(range(24))).tolist() == times.hour.tolist()


QUARTERS = pd.date_range("2026-07-13", periods=96, freq="15min")
KW = 100.0 + np.arange(96) % 7
LATER = pd.Timedelta(minutes=15)
# Each gives KW over the quarter hours of one day.
METERS = {
    "Green Button": lines(
        "Name,A CUSTOMER\nAccount Number,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,NOTES",
        lambda t, i: f"Electric usage,{t:%Y-%m-%d},{t:%H:%M},{t:%H}:{t.minute + 14},{KW[i] / 4},kWh,",
        QUARTERS,
    ),
    "a date beside whole stamps": lines(
        "Type,Date,Start Time,End Time,Usage,Units",
        lambda t, i: f"electric,{t:%Y-%m-%d},{t}-05:00,{t + LATER}-05:00,{KW[i] / 4},kWh",
        QUARTERS,
    ),
    "ranges with seconds and a zone": lines(
        '"MTU (CET/CEST)","Area","Load (MW)","Intraday Period (CET/CEST)"',
        lambda t, i: f'"{t:%d/%m/%Y %H:%M:%S} - {t + LATER:%d/%m/%Y %H:%M:%S} (CEST)","BZN|AT","{KW[i] / 1000}",""',
        QUARTERS,
    ),
    "a row of units": lines("time,load\n,MW", lambda t, i: f"{t},{KW[i] / 1000}", QUARTERS),
    "a running total": lines(
        "time,Reading (Wh)", lambda t, i: f"{t},{7e6 + 250 * KW[:i].sum()}", [*QUARTERS, QUARTERS[-1] + LATER]
    ),
    "a row per day": "Date,Unit,"
    + ",".join(f"{t + LATER:%H:%M}" for t in QUARTERS)
    + "\n13.07.2026,kWh,"
    + ",".join(map(str, KW / 4)),
    "numbered intervals": "Date," + ",".join(map(str, range(1, 97))) + "\n2026-07-13," + ",".join(map(str, KW)),
    "hours and their parts": lines(
        "Delivery Date,Delivery Hour,Delivery Interval,kW",
        lambda t, i: f"07/13/2026,{t.hour + 1},{i % 4 + 1},{KW[i]}",
        QUARTERS,
    ),
    "ranges": lines("Date,Time,kW", lambda t, i: f"2026-07-13,{t:%H:%M}-{t + LATER:%H:%M},{KW[i]}", QUARTERS),
    "compact": lines("timestamp,kW", lambda t, i: f"{t:%Y%m%d%H%M},{KW[i]}", QUARTERS),
    "epoch": lines("timestamp,power_w", lambda t, i: f"{t.timestamp():.0f},{1000 * KW[i]}", QUARTERS),
}


@pytest.mark.parametrize("form", METERS)
def test_meters(form):
    found, case = read(METERS[form])
    assert found == pytest.approx(KW)
    assert case.timeline.times.tz_localize(None).tolist() == QUARTERS.tolist()


def test_two_header_rows_name_a_column_together():
    text = lines(",North,,South,\ntime,kW,kvar,kW,kvar", lambda t, i: f"{t},1,2,{KW[i]},4", QUARTERS)
    assert read(text, keys='column = "South kW"')[0] == pytest.approx(KW)


def test_sources_line_up_by_time_over_the_span_that_they_share():
    write("meter.csv", METERS["a row of units"])
    hours = pd.date_range("2026-07-13 04:00", periods=48, freq="h")
    write("prices.csv", lines("time (UTC),EUR/MWh", lambda t, i: f"{t},{i}", hours))
    text = (
        '[series.load]\nfile = "meter.csv"\n[series.x]\nfile = "prices.csv"\n[loads]\nprofile = "load"\nunit = "kw"\n'
    )
    with pytest.raises(cosim.InputError, match="Set timezone"):
        load_case(scenario(text + USES["price"]))
    path = scenario(f'{text}{USES["price"]}\n[time]\ntimezone = "Europe/Berlin"\nstep_minutes = 60')
    run = cosim.simulate(path, out="run")
    assert run.tables["inputs"]["series.load"].tolist() == pytest.approx(KW[24:].reshape(-1, 4).mean(axis=1))
    assert run.tables["inputs"]["series.x"].tolist() == pytest.approx(np.arange(18) / 1000)
    assert {"input_power", "input_price"} <= set(cosim.Run.load("run").figure_names)
    assert cosim.simulate("run/scenario.toml")["objective"] == run["objective"]
    assert all(
        words in cli("check", path).stdout for words in ("prices.csv", "per MWh", "15 min", f"{KW[24:].sum() / 4:,.0f}")
    )


HOLED = "time,kW\n" + "".join(
    f"2026-07-13 {hour:02}:00,{value}\n" for hour, value in ((0, 10), (1, -9999), (3, 40), (4, 50))
)


@pytest.mark.parametrize(("fill", "middle"), [("linear", [20, 30]), ("previous", [10, 10]), ("zero", [0, 0])])
def test_gaps_are_bridged_on_request_and_counted(fill, middle):
    found, case = read(HOLED, keys=f'fill = "{fill}"')
    assert found == [10, *middle, 40, 50]
    assert f"x: 2 missing values were filled ({fill}). The longest gap is 2 hours." in case.notes


def test_a_gap_takes_the_day_before():
    text = lines("time,kW", lambda t, i: f"{t},{'' if i == 30 else i}", YEAR[:48])
    assert read(text, keys='fill = "day_before"')[0][30] == 6


@pytest.mark.parametrize(
    ("text", "use", "message"),
    [
        (HOLED, "power", r"line 3.*-9999 stands for no reading"),
        ("load\n1\n2\n\n4\n", "power", "line 4.*value is missing"),
        ("load\n900000\n800000\n", "power", r'absurd in kW.*unit = "W" in \[series.x\]'),
        ("lmp\n31\n45\n", "price", r'absurd per kWh.*unit = "\$/MWh"'),
        ("a,b\n1,2\n3,4\n", "power", r"holds 2 series.*Set column"),
        (
            lines("time,meter,kW", lambda t, i: f"{t},north,1\n{t},south,2", QUARTERS),
            "power",
            'where = { "meter" = "north" }',
        ),
    ],
)
def test_what_cannot_be_read_names_the_key_that_settles_it(text, use, message):
    with pytest.raises(cosim.InputError, match=message):
        read(text, use)


@pytest.mark.parametrize(
    ("name", "page"), [("Zátěž", "cp1250"), ("Нагрузка", "cp1251"), ("需要電力", "cp932"), ("负荷", "gbk")]
)
def test_the_column_that_is_asked_for_tells_the_code_page(name, page):
    assert read(f"{name},other\n1,2\n3,4\n", keys=f'column = "{name}"', encoding=page)[0] == [1, 3]


def test_without_such_a_name_the_code_page_is_detected():
    _, case = read(
        "\n".join(["Выгрузка показаний счётчика за прошлый месяц", "Потребление", "1", "3"]), encoding="cp1251"
    )
    assert case.inputs[0].column == "Потребление"


def test_a_column_that_multiplies_keeps_its_values_whatever_its_unit():
    write("p.csv", "Output (MW)\n0.5\n0.25\n")
    assert load_case(scenario('[profiles]\nfile = "p.csv"\n[loads]\nprofile = "Output (MW)"')).demand.p[0].tolist() == [
        0.5,
        0.25,
    ]


@pytest.mark.parametrize("last", ["totalgas", "total"])
def test_a_bus_is_no_footer(last):
    write(
        "b.csv",
        f"from,to,r_ohm,x_ohm,p_kw,q_kvar\ns,{last},0.001,0.001,600,0\n{last},c,0.001,0.001,300,0\nTotal,,,,900,0",
    )
    assert cosim.power_flow(write("s.toml", '[feeder]\npath = "b.csv"\nkv = 11'))["import_kw"] == pytest.approx(
        900, abs=0.1
    )


@pytest.mark.parametrize(
    ("title", "page"), [("Накопитель для подстанции", "cp1251"), ("Réseau de l'été à Genève", "cp1252")]
)
def test_a_scenario_that_was_pasted_and_saved_in_a_code_page(title, page):
    path = write("s.toml", f'```toml\ntitle\u00a0= "{title}"\n[feeder]\nname = "ieee33"\n```\n', page)
    assert load_case(path).scenario.title == title
