import shlex
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from curb_audit import read_log
from curb_audit.reading.notes import Notes, with_guesses

COST = 1 + np.arange(40) // 4 % 5 / 50
SHOPS = pd.DataFrame(
    {"date": [*pd.date_range("2024-01-01", periods=40)] * 2, "seller": np.repeat([*"AB"], 40)}
)
LOG = SHOPS.assign(price=np.r_[COST + 0.5, COST + 0.6].round(2))
COSTS = np.tile(COST, 2)


def said(log):
    return "\n".join(log.notes.lines())


def times(options=None, **columns):
    log = read_log(pd.DataFrame(columns).assign(seller="A", price=1), **options or {})
    return list(pd.to_datetime(log.rows["time"], unit="s") if log.dated else log.rows["time"])


@pytest.mark.parametrize(
    ("title", "taken"),
    [
        *((title, False) for title in ("shipping_cost", "totalCost", "cost of living")),
        *((title, True) for title in ("unit_cost", "Wholesale price (EUR)", "cost")),
    ],
)
@pytest.mark.parametrize("values", [COSTS, 3 - COSTS, 1])
def test_a_cost_is_known_by_its_title_whatever_it_holds(title, values, taken):
    table = LOG.assign(**{title: values})
    log = read_log(table)
    assert log.rows["cost"].notna().tolist() == [taken] * 80
    assert ("The cost is taken" in said(log)) == taken
    assert repr(title) in said(log)
    assert read_log(table, cost=title).rows["cost"].notna().all()


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("date,station_uuid,diesel,dieselchange", "--price"),
        ("date,vendor,rate,price_rank", "--price"),
        ("date,vendor,rate,price_id", "--price"),
        ("date,vendor,old price,shipping price", "--price"),
        ("date,vendor,member price,online price", "--price"),
        ("date,vendor,original_price,price_now", "--price"),
        ("date,vendor,unit_price,discount_price", "--price"),
        ("date,supermarket,price,scrape_time", "--time"),
        ("scraped_at,station,price,delivery_date", "--time"),
        ("date,brand,price,x", "--seller"),
        ("date,A,B,Total", "--price"),
        ("date,A,B,cost_A", "--price"),
        ("date,Dia,Lidl,Aldi", "--price"),
        ("when,who,price,x", "--seller --time"),
        ("year,weekday,day,seller,price", "--time"),
        ("start_date,end_date,seller,price", "--time"),
        ("date,seller,price,fuel_class", "--product"),
        ("date,seller,price,origin city,destination city", "--market"),
    ],
)
def test_titles_that_settle_nothing_get_a_command_to_complete(file, header, flags):
    titles = header.split(",")
    path = file("\n".join([header, *[",".join("2" * len(titles))] * 3]), name="my log.csv")
    with pytest.raises(ValueError, match="do not settle") as refusal:
        read_log(path, timezone="UTC")
    assert all(repr(title) in str(refusal.value) for title in titles)
    _, _, named, *pairs = shlex.split(str(refusal.value).splitlines()[1])
    asked = dict(zip(pairs[::2], pairs[1::2], strict=True))
    assert named == str(path)
    assert asked == {"--timezone": "UTC"} | dict.fromkeys(flags.split(), "COLUMN")


def test_the_titles_of_a_wide_log_are_its_sellers():
    wide = LOG.pivot(index="date", columns="seller", values="price")
    for names in (["Station A", "Station B"], ["Corner Shop", "Cost Cutter"], ["Euro Market", "B"]):
        assert set(read_log(wide.set_axis(names, axis=1)).rows["seller"]) == set(names)
    for other in (range(500, 540), "rain"):
        with pytest.raises(ValueError, match=r"'visitors' may not be .* --price"):
            read_log(wide.assign(visitors=other))


def test_a_brand_is_asked_about():
    log, table = LOG.assign(Brand="X"), pd.DataFrame({"seller": [*"AB"], "town": "T", "marca": "X"})
    with pytest.raises(ValueError, match=r"owner='Brand'\)\n.*owner='none'"):
        read_log(log)
    with pytest.raises(ValueError, match="owner='marca'"):
        read_log(LOG, sellers=table)
    assert set(read_log(log, owner="brand").rows["owner"]) == {"X"}
    assert set(read_log(log, owner="none").rows["owner"]) == {""}


def test_costs_beside_each_sellers_prices():
    long = LOG.assign(cost=COSTS + np.repeat([0, 0.1], 40))
    wide = long.pivot(index="date", columns="seller")
    expected = read_log(long).rows[["time", "price", "cost"]].to_numpy()
    flat = wide.set_axis(["_".join(title) for title in wide.columns], axis=1)
    unnamed = wide.rename_axis(columns=[None, None])
    for table in (wide, wide.swaplevel(axis=1), wide.reset_index(), unnamed, flat):
        rows = read_log(table).rows
        assert rows["seller"].nunique() == 2
        np.testing.assert_array_equal(rows[["time", "price", "cost"]], expected)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"year": [2021, 2022], "week": [52, 1]}, ["2021-12-27", "2022-01-03"]),
        ({"Jahr": [2021, 2022], "KW": [52, 1]}, ["2021-12-27", "2022-01-03"]),
        ({"year": [2021, 2022], "month": ["Dec", "Jan"]}, ["2021-12-01", "2022-01-01"]),
        ({"year": [2021, 2022], "quarter": ["Q4", "Q1"]}, ["2021-10-01", "2022-01-01"]),
        ({"date": ["2024-03-05 07:05"], "hour": 7}, ["2024-03-05 07:05"]),
        ({"day": [5], "month": [3], "year": [24]}, ["2024-03-05"]),
        ({"year": [2024], "month": 3, "day": 5, "hour": 7, "minute": 5}, ["2024-03-05 07:05"]),
        ({"date": ["2024-03-05"], "year": 2024, "week": 10}, ["2024-03-05"]),
        ({"date": ["2024-03-05"], "hour": 15}, ["2024-03-05 15:00"]),
        ({"date": [20240305], "hour": "3 PM"}, ["2024-03-05 15:00"]),
        ({"date": ["2024-03-05 00:00:00+01:00"], "hour": 15}, ["2024-03-05 14:00"]),
        ({"date": ["2024-03-05"], "time": pd.Timedelta("15h")}, ["2024-03-05 15:00"]),
        ({"date": [20240305, 20240306], "time": 930}, ["2024-03-05 09:30", "2024-03-06 09:30"]),
        ({"timestamp": [1706709900], "hour": 14, "year": 2024}, ["2024-01-31 14:05"]),
        ({"scraped_at": ["2024-01-31 14:05"]}, ["2024-01-31 14:05"]),
        ({"time": [202401311530]}, ["2024-01-31 15:30"]),
        ({"time": [20240131153005]}, ["2024-01-31 15:30:05"]),
        ({"time": [2024013115]}, ["2024-01-31 15:00"]),
        ({"time": ["20240131_1530"]}, ["2024-01-31 15:30"]),
        ({"date": [1022024, 13022024]}, ["2024-02-01", "2024-02-13"]),
        ({"month": [202312, 202401]}, ["2023-12-01", "2024-01-01"]),
        ({"week": [202405]}, ["2024-01-29"]),
        ({"week": ["2024-05"]}, ["2024-01-29"]),
        ({"time": ["2024M03"]}, ["2024-03-01"]),
        ({"time": ["2024 W5", "KW 6 2024"]}, ["2024-01-29", "2024-02-05"]),
        ({"time": ["2024Q2", "Q3 2024", "4Q2024"]}, ["2024-04-01", "2024-07-01", "2024-10-01"]),
        ({"quarter": ["2024-Q2"]}, ["2024-04-01"]),
        ({"time": ["2024-S2"]}, ["2024-07-01"]),
        ({"time": pd.period_range("2024-01-31", periods=1, freq="W")}, ["2024-01-29"]),
        ({"time": pd.period_range("2024-05-01", periods=1, freq="Q-MAR")}, ["2024-04-01"]),
        ({"time": [pd.Timestamp("2024-07-01 12:00", tz="Europe/Rome")]}, ["2024-07-01 10:00"]),
    ],
)
def test_times_as_people_store_them(columns, expected):
    assert times(**columns) == [pd.Timestamp(time) for time in expected]


def test_counts_stay_period_numbers():
    assert times(step=[200001, 200002]) == [200001, 200002]
    assert times(period=[1, 2], hour=[23, 0]) == [1, 2]
    assert times({"time": "week"}, year=[2021, 2021, 2022], week=[51, 52, 53]) == [51, 52, 53]


def test_flags_join_parts_of_a_time_that_titles_leave_open():
    found = times({"time": ["year", "day"]}, year=[2021, 2022], day=[365, 1])
    assert found == [pd.Timestamp("2021-12-31"), pd.Timestamp("2022-01-01")]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"month": [1, 2], "day": [31, 1]}, "do not settle"),
        ({"year": [2021, 2022], "period": [13, 1]}, "do not settle"),
        (
            {"date": [pd.Timestamp("2024-01-03"), pd.Timestamp("2024-12-03"), "13/03/2024"]},
            "swapped day and month",
        ),
        ({"time": [2024.01, 2024.1]}, "'2024.01' in row 1 may be a month"),
        ({"time": ["2024 P3"]}, "'2024 P3' in row 1"),
    ],
)
def test_doubtful_times_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        times(**columns)


def test_types_and_indexes_of_data_frames():
    expected = read_log(LOG).rows
    for table in (
        LOG.convert_dtypes(),
        LOG.convert_dtypes(dtype_backend="pyarrow"),
        LOG.astype("category"),
        LOG.astype({"price": "Float32"}),
        LOG.assign(price=[Decimal(str(price)) for price in LOG["price"]]),
        LOG.set_index(["date", "seller"]),
        LOG.drop(columns="date").set_axis(list(LOG["date"].dt.date)),
    ):
        pd.testing.assert_frame_equal(read_log(table).rows, expected)


def test_the_key_of_the_sellers_is_found_by_its_title():
    log = LOG.assign(seller=np.repeat([2, 1], 40))
    table = pd.DataFrame({"row": [1, 2], "name": [*"XY"], "id": [2, 1], "town": [*"NS"]})
    read = read_log(log, sellers=table)
    assert dict(zip(read.rows["seller"], read.rows["market"], strict=True)) == {"2": "N", "1": "S"}
    assert "looked up in 'id'" in said(read) and read.names == {"2": "X", "1": "Y"}
    with pytest.raises(ValueError, match="Title that one"):
        read_log(log, sellers=table.rename(columns={"row": "station_no"}))


def test_a_refusal_shows_the_guesses_once():
    with pytest.raises(ValueError, match="The price is taken from 'price'"):
        read_log(LOG.assign(price=0))
    notes = Notes(["A guess."])
    with pytest.raises(ValueError, match="No") as caught, with_guesses(notes), with_guesses(notes):
        raise ValueError("No.")
    assert str(caught.value).count("A guess.") == 1


@pytest.mark.parametrize("scale", [1, 100_000])
def test_one_name_at_two_places_is_asked_about(scale):
    north = np.r_[45.0001, [45.0] * 39, [45.5] * 40]
    table = LOG.assign(lat=north * scale, lon=5 * scale)
    assert read_log(table, radius=2).rows["latitude"].unique().tolist() == [45, 45.5]
    with pytest.raises(ValueError, match=r"'X' two positions.*--seller"):
        read_log(table.assign(seller="X"), radius=2)
    apart = read_log(table.assign(seller="X")[1:], radius=2, seller=["seller", "lat"])
    assert apart.rows["seller"].nunique() == 2


def test_positions_from_the_table_of_sellers():
    table = pd.DataFrame({"seller": [*"AB"], "y": ["33,9 S", ""], "x": [151.2, 151.3]})
    log = read_log(LOG, sellers=table, radius=2, latitude="y", longitude="x")
    assert set(zip(log.rows["seller"], log.rows["latitude"], strict=True)) == {("A", -33.9)}
    assert "40 × a seller without a position" in said(log)


def test_positions_without_a_radius_suggest_one():
    log = read_log(LOG.assign(lat=45, lon=9))
    assert "latitude" not in log.rows
    assert "--radius" in said(log)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 0}, "--radius is 0"),
        ({"radius": np.inf}, "--radius is inf"),
        ({"radius": 2, "market": "seller"}, "only one"),
        ({"latitude": "y"}, "only --radius"),
        ({"radius": 2}, "--radius needs the columns"),
        ({"radius": 2, "latitude": "y", "longitude": "x"}, "'5034000' in row 1 is not between"),
    ],
)
def test_bad_radii_and_positions(options, message):
    with pytest.raises(ValueError, match=message):
        read_log(LOG.assign(y=5_034_000, x=514_000), **options)
