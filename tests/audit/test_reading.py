import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from curb_audit import audit, read_log
from curb_audit.reading import tables

PLAIN = "time,seller,price\n2024-01-30,A,2\n2024-01-30,B,3\n2024-01-31,A,2.5\n2024-01-31,B,3.25\n"
PLAIN_PRICES = [2, 2.5, 3, 3.25]


def moments(log):
    return [str(time) for time in pd.to_datetime(log.rows["time"], unit="s")]


def excluded(log):
    return {each.reason: each.rows.tolist() for each in log.notes.exclusions}


def frame(**columns):
    size = max(len(cells) for cells in columns.values())
    return pd.DataFrame({"time": range(size), "seller": "A", "price": 1} | columns)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=|\n" + PLAIN.replace(",", "|"),
        PLAIN.replace(",", "\t").upper(),
        "Prices by seller, January\nDate:,today\n\n" + PLAIN + "\n,,\n",
        PLAIN.replace("price\n", "price\n,,EUR\n") + "Total,,10.75\n",
        PLAIN.replace(",", " , ").replace("\n", ",\n"),
        "date,Cost Cutter,Shop & Go\n2024-01-30,2,3\n2024-01-31,2.5,3.25\n",
        ",date,A,B\n0,2024-01-30,2,3\n1,2024-01-31,2.5,3.25\n",
    ],
)
def test_layouts_give_the_same_prices(file, text):
    log = read_log(file(text))
    assert log.rows["price"].tolist() == PLAIN_PRICES
    assert moments(log) == ["2024-01-30 00:00:00", "2024-01-31 00:00:00"] * 2


def test_workbooks_parquet_gzip_and_frames_agree_with_text(file, tmp_path):
    table = pd.read_csv(file(PLAIN), parse_dates=["time"])
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Notes"]}).to_excel(book, sheet_name="notes")
        table.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    table.astype({"price": "float32", "seller": "category"}).to_parquet(tmp_path / "log.parquet")
    (tmp_path / "log.gz").write_bytes(gzip.compress(PLAIN.encode()))
    wide = table.pivot(index="time", columns="seller", values="price")
    for source in (*(tmp_path / f"log.{kind}" for kind in ("xlsx", "parquet", "gz")), table, wide):
        log = read_log(source)
        assert log.rows["price"].tolist() == PLAIN_PRICES
        assert moments(log) == moments(read_log(file(PLAIN)))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("utf-16", ["Zoë", "東京"]),
        ("cp1252", ["Épicerie à Béziers", "Marché de la Côte"]),
        ("cp1252", ["Müller Straße", "Tankstelle Köln"]),
        ("cp1250", ["Łódź Śródmieście", "Stacja Łagiewniki"]),
        ("cp1250", ["Plzeň", "Přerov Děčín"]),
        ("cp1251", ["Заправка на Садовой улице", "Северный магазин продуктов"]),
        ("cp932", ["東京都のガソリンスタンド", "大阪のサービスステーション"]),
    ],
)
def test_encodings(file, encoding, names):
    text = PLAIN.replace(",A,", f",{names[0]},").replace(",B,", f",{names[1]},")
    assert set(read_log(file(text, encoding)).rows["seller"]) == set(names)


def test_an_encoding_can_be_named(file):
    path = file(PLAIN.replace(",A,", ",Αθήνα,"), "cp1253")
    assert "Αθήνα" in set(read_log(path, encoding="cp1253").rows["seller"])
    with pytest.raises(ValueError, match="Give its --encoding"):
        read_log(path, encoding="utf-8")


def test_names_and_late_decimals_survive(file):
    rows = [f"{day},05000,NA,3" for day in range(30_001)] + ["30001,05000,NA,2.5"]
    log = read_log(file("\n".join(["time,market,seller,price", *rows])))
    assert log.changes[["market", "seller", "price"]].values.tolist() == [["05000", "NA", 2.5]]


@pytest.mark.parametrize(
    "written",
    [
        "2024-01-31T14:05",
        "2024-01-31 15:05:00+01:00",
        "2024-01-31T14:05:00.000Z",
        "31/01/2024 14:05",
        "1/31/2024 2:05:00 PM",
        "31.01.2024, 14:05",
        "31 Jan 2024 14:05",
        "Wed, 31 Jan 2024 09:05:00 EST",
        "January 31st, 2024 at 2:05 pm",
        "31-Jan-24 14:05",
        "31 janvier 2024 14h05",
        "20240131T140500",
        "45322.586805556",
        "1706709900",
        "1706709900000",
    ],
)
def test_spellings_of_one_moment(written):
    assert moments(read_log(frame(time=[written]))) == ["2024-01-31 14:05:00"]


def test_one_order_is_chosen_for_the_whole_column():
    log = read_log(frame(time=["02/01/2024 12:30 AM", "13/01/2024 12:30 PM"]))
    assert moments(log) == ["2024-01-02 00:30:00", "2024-01-13 12:30:00"]
    log = read_log(frame(time=["02/01/2024"]), date_order="mdy")
    assert moments(log) == ["2024-02-01 00:00:00"]
    split = pd.DataFrame({"Date": ["2024-01-31"], "Time": "14:05", "seller": "A", "price": 1})
    assert moments(read_log(split)) == ["2024-01-31 14:05:00"]


def test_daylight_saving():
    local = ["2019-04-07 01:30", "2019-04-07 02:30", "2019-04-07 03:30"]
    log = read_log(frame(time=local), timezone="Australia/Sydney")
    assert np.diff(log.rows["time"]).tolist() == [3600, 7200]
    assert log.rows["offset"].tolist() == [11 * 3600, 11 * 3600, 10 * 3600]
    assert any("1 times fall in an hour" in guess for guess in log.notes.guesses)


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,799", "1,85"], {}, [1.799, 1.85]),
        (["1,799", "1,850"], {"decimal": ","}, [1.799, 1.85]),
        (["1,799", "1,850"], {"decimal": "."}, [1799, 1850]),
        (["1.799,50 €", "1\u00a0850 €"], {}, [1799.5, 1850]),
        (["$1,799.50", "950"], {}, [1799.5, 950]),
        (["1.8E+00", "１.９"], {}, [1.8, 1.9]),
        ([0.1 + 0.2, 0.3], {}, [0.3, 0.3]),
        ([1.799, 1.81], {"decimal": ","}, [1.799, 1.81]),
        ([1.799, "1,81"], {"decimal": ","}, [1.799, 1.81]),
        ([20, 20, 2.99, 20], {}, [20, 20, 2.99, 20]),
    ],
)
def test_numbers(cells, options, values):
    assert read_log(frame(price=cells), **options).rows["price"].tolist() == values


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (frame(price=["1,799", "1,850"]), {}, "'1,799' in row 1.*--decimal"),
        (frame(price=["950", "1.050"]), {}, "'1.050' in row 2.*--decimal"),
        (frame(price=[1.799, "1,81"]), {}, "mix decimal marks"),
        (frame(price=["1,5", "1.5"]), {}, "mix decimal marks"),
        (frame(price=["5 EUR", "5 USD"] * 4), {}, "mix units"),
        (frame(time=["01/02/2024", "02/02/2024"]), {}, "'01/02/2024' in row 1.*--date-order"),
        (frame(time=["13/02/2024", "02/13/2024"]), {}, "No one order"),
        (frame(time=["2024-01-01 10:00Z", "2024-01-01 11:00"]), {}, "--timezone"),
        (frame(time=["soon", "later"]), {}, "'soon' in row 1.*--time"),
        (frame(price=[1, 2]), {"price": "cost"}, "--price is 'cost'"),
        (frame(price=[1, 2]), {"timezone": "Mars"}, "--timezone is 'Mars'"),
        (frame(price=[1, 2]), {"sheet": "a"}, "--sheet"),
        (frame(price=[1, 2]), {"independent": "x"}, "--independent is 'x'"),
        (frame(price=[1, 2]).rename(columns={"seller": "who"}), {}, "--seller"),
        (
            frame(time=[1, 1, 2, 2, 3, 3], price=[1, 2] * 3, size=[*"SL"] * 3),
            {},
            "'size'.*--product",
        ),
        (frame(price=[0, -1]), {}, "No usable price"),
        (frame(price=[1, 2]), {}, "one seller, 'A'"),
        (frame(seller=[*"ABAB"]), {}, "ever changes"),
        (frame(seller=[*"ABAB"], price=[1, 1, 2, 2], owner="X"), {}, "one owner"),
        (frame(seller=[*"ABAB"], price=[1, 1, 2, 2]), {"period": "6h"}, "--period is '6h'"),
        (frame(seller=range(301)), {}, "301 sellers; the limit is 300"),
    ],
)
def test_what_cannot_be_audited_says_why(table, options, message):
    with pytest.raises(ValueError, match=message):
        audit(table, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,seller,price\n", "no rows"),
        ("time,seller,price\n1,A,2\n2,A,1,5\n", "row 3 has more cells"),
        ('time,seller,price\n1,"A,2\n', "quotation mark"),
        ("time,price,price\n1,2,3\n", "two columns named 'price'"),
        ("PAR1 and no more", "cannot be read"),
        ("PK\x03\x04 and no more", "cannot be read"),
    ],
)
def test_broken_files_say_why(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_log(file(text))


def test_too_many_rows_are_refused_before_they_are_parsed(file, monkeypatch):
    monkeypatch.setattr(tables, "ROWS", tables.ROWS._replace(most=3))
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(ValueError, match="4 rows; the limit is 3"):
        read_log(file(PLAIN))


def test_every_dropped_row_is_counted(file):
    prices = ["10", "11", "0", "12", "-1", "9999", "n/a", "", "10"]
    rows = [f"{day},A,{price}" for day, price in enumerate(prices)]
    rows += ["1,A,11", "9,A,9", "9,A,8", ",A,7", "10,,7", "", "-1,A,9"]
    log = read_log(file("\n".join(["time,seller,price", *rows])))
    assert excluded(log) == {
        "a price of zero or less, taken as not on sale": [4, 6],
        "a placeholder in place of a price": [7],
        "a price that is no number": [8],
        "a blank price": [9],
        "a duplicate row": [11],
        "one of two prices for the same moment": [12, 13],
        "a row without a valid time": [14],
        "a row without a seller": [15],
        "an empty row": [16],
    }
    assert any("out of order" in guess for guess in log.notes.guesses)
    # Coming back on sale at another price is no change.
    assert log.changes["price"].tolist() == [10, 11]


def test_blanks_that_mean_as_above(file):
    text = (
        "store,fuel,date,price\nA,x,2024-01-30,1\n,y,,2\n,z,,3\nB,x,2024-01-31,4\n,y,,5\nTotal,,,15"
    )
    assert read_log(file(text)).rows["seller"].tolist() == [*"ABABA"]
    assert read_log(file(text), fill_down=False).rows["seller"].tolist() == [*"AB"]


def test_a_table_of_sellers_gives_markets_and_owners(file):
    log = frame(seller=[*"ABCD"])
    sellers = file("seller;Town;Brand\nA;North;X\nB;NORTH;X\nC;North;none\n", name="sellers.csv")
    read = read_log(log, sellers=sellers, owner="Brand", independent="none")
    assert read.rows[["seller", "market", "owner"]].values.tolist() == [
        ["A", "North", "X"],
        ["B", "North", "X"],
        ["C", "North", ""],
    ]
    assert excluded(read) == {"a row without a market": [4]}


def test_import_needs_the_extra_and_no_numba():
    code = (
        "import sys; sys.modules['chardet'] = None\n"
        "try: import curb_audit\n"
        "except ModuleNotFoundError as error: print(error)\n"
        "del sys.modules['chardet']; import curb_audit; print('numba' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "`audit` extra" in printed
    assert printed.endswith("False\n")
