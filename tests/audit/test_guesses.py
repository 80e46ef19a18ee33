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
    ("title", "values", "taken"),
    [
        ("shipping_cost", COSTS, False),
        ("Delivery cost", COSTS, False),
        ("totalCost", COSTS, False),
        ("cost of living", COSTS, False),
        ("unit_cost", np.repeat([1.0, 1.1], 40), False),
        ("unit_cost", 3 - COSTS, False),
        ("unit_cost", LOG["price"], False),
        ("unit_cost", COSTS, True),
        ("Wholesale price (EUR)", 100 * COSTS, True),
        ("cost", 1, True),
    ],
)
def test_a_guessed_cost_must_be_plausible(title, values, taken):
    table = LOG.assign(**{title: values})
    log = read_log(table)
    assert log.rows["cost"].notna().tolist() == [taken] * 80
    assert ("The cost is taken" in said(log)) == taken
    assert repr(title) in said(log)
    assert read_log(table, cost=title).rows["cost"].notna().all()


def test_other_numbers_are_no_products():
    wide = SHOPS.assign(diesel=LOG["price"], petrol=LOG["price"] + 0.1)
    others = {"cap": np.repeat([20121, 20122], 40), "voto": np.repeat([3.5, 4], 40)}
    log = read_log(wide.assign(**others, litres_sold=range(80), shipping=COSTS))
    assert set(log.rows["product"]) == {"diesel", "petrol"}
    with pytest.raises(ValueError, match=r"'venduti' are unlike.*--price"):
        read_log(wide.assign(venduti=np.random.default_rng(0).integers(2_000, 6_000, 80)))


def test_other_numbers_are_no_sellers():
    wide = LOG.pivot(index="date", columns="seller", values="price")
    log = read_log(wide.assign(shipping_cost=2.5, crude_cost=COST, week=1))
    assert set(log.rows["seller"]) == {"A", "B"}
    named = wide.set_axis(["Dia", "Low Cost"], axis=1)
    assert set(read_log(named).rows["seller"]) == set(named)
    with pytest.raises(ValueError, match="'visitors' are unlike"):
        read_log(wide.assign(visitors=range(500, 540)))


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
        ({"year": [2021, 2022], "period": ["M12", "M01"]}, ["2021-12-01", "2022-01-01"]),
        ({"year": [2021, 2022], "quarter": ["Q4", "Q1"]}, ["2021-10-01", "2022-01-01"]),
        ({"year": [2021, 2022], "day": [365, 1]}, ["2021-12-31", "2022-01-01"]),
        ({"day": [5], "month": [3], "year": [24]}, ["2024-03-05"]),
        ({"year": [2024], "month": 3, "day": 5, "hour": 7, "minute": 5}, ["2024-03-05 07:05"]),
        ({"date": ["2024-03-05"], "year": 2024, "week": 10}, ["2024-03-05"]),
        ({"date": ["2024-03-05"], "hour": 15}, ["2024-03-05 15:00"]),
        ({"date": [20240305], "hour": "3 PM"}, ["2024-03-05 15:00"]),
        ({"date": ["2024-03-05 00:00:00+01:00"], "hour": 15}, ["2024-03-05 14:00"]),
        ({"date": ["2024-03-05"], "time": pd.Timedelta("15h")}, ["2024-03-05 15:00"]),
        ({"date": [20240305, 20240306], "time": 930}, ["2024-03-05 09:30", "2024-03-06 09:30"]),
        ({"timestamp": [1706709900], "hour": 14, "year": 2024}, ["2024-01-31 14:05"]),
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
    assert times(year=[2021, 2021, 2022], week=[51, 52, 53]) == [51, 52, 53]
    assert times(step=[200001, 200002]) == [200001, 200002]
    assert times(time=[1, 2], date=["2024-01-01", "2024-01-02"]) == [1, 2]
    assert times(period=[1, 2], hour=[23, 0]) == [1, 2]
    assert times(day=[40, 400, 401], month=[2, 2, 3]) == [40, 400, 401]
    assert times(day=[1, 2], hour=[23, 0]) == [47, 48]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"month": [1, 2], "day": [31, 1]}, "no year"),
        ({"year": [2021, 2022], "period": [13, 1]}, "unit beside the year"),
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


def test_the_key_of_the_sellers_is_found_by_its_values():
    log = LOG.assign(seller=np.repeat([2, 1], 40))
    table = pd.DataFrame({"row": [1, 2], "brand": [*"XY"], "id": [2, 1], "town": [*"NS"]})
    read = read_log(log, sellers=table)
    assert dict(zip(read.rows["seller"], read.rows["market"], strict=True)) == {"2": "N", "1": "S"}
    assert "looked up in 'id'" in said(read)
    with pytest.raises(ValueError, match="each of 'row', 'nr'"):
        read_log(log, sellers=table.rename(columns={"id": "nr"}))


@pytest.mark.parametrize(
    ("encoding", "names"), [("cp1252", ["Cañada", "¿Qué?"]), ("cp1250", ["Kraków", "Poznań"])]
)
def test_the_note_on_a_code_page_shows_every_doubtful_letter(file, encoding, names):
    log = read_log(file(f"time,seller,price\n1,{names[0]},2\n1,{names[1]},3\n", encoding))
    assert set("".join(log.rows["seller"])) - {"?"} <= set(said(log))


def test_a_refusal_shows_the_guesses_once():
    with pytest.raises(ValueError, match="The price is taken from 'price'"):
        read_log(LOG.assign(price=0))
    notes = Notes(["A guess."])
    with pytest.raises(ValueError, match="No") as caught, with_guesses(notes), with_guesses(notes):
        raise ValueError("No.")
    assert str(caught.value).count("A guess.") == 1


@pytest.mark.parametrize("scale", [1, 100_000])
def test_one_name_at_two_places_is_two_sellers(scale):
    north = np.r_[45.0001, [45.0] * 39, [45.5] * 40]
    log = read_log(LOG.assign(seller="X", town="T", lat=north * scale, lon=5 * scale), radius=2)
    assert log.rows[["seller", "market", "latitude"]].drop_duplicates().to_numpy().tolist() == [
        ["X (45.0000, 5.0000)", "all", 45],
        ["X (45.5000, 5.0000)", "all", 45.5],
    ]
    assert "No markets" not in said(log)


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
