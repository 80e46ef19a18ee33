import gzip
import json
import zipfile

import openpyxl
import pandas as pd
import pytest

from curb_audit import audit, read_log
from curb_audit.reading import files

DAYS = ["2024-01-30", "2024-01-31"]
LOG = pd.DataFrame({"time": DAYS * 2, "seller": [*"AABB"], "price": [2, 2.5, 3, 3.25]})
UNDATED = ["seller,price\nA,2\nB,3\n", "seller,price\nA,2.5\nB,3.25\n"]


def rows(source, **options):
    return read_log(source, **options).rows.reset_index(drop=True)


def said(log):
    return "\n".join(log.notes.lines())


def fill(folder, contents):
    for name, text in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def zipped(path, contents):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in contents.items():
            archive.writestr(name, text)
    return path


def test_one_log_in_four_forms_gives_the_same_findings(duel, tmp_path):
    log = duel(200).astype({"time": str})
    log.to_csv(tmp_path / "log.csv", index=False)
    daily = {
        f"prices_{day}.csv": part.drop(columns="time").to_csv(index=False)
        for day, part in log.groupby("time")
    }
    nested = [
        {"date": day, "offers": part.drop(columns="time").to_dict("records")}
        for day, part in log.groupby("time")
    ]
    (tmp_path / "log.json").write_text(json.dumps({"data": nested}))
    expected = audit(tmp_path / "log.csv")
    assert "responds" in set(expected.findings["finding"])
    folder, archive = fill(tmp_path / "days", daily), zipped(tmp_path / "log.zip", daily)
    for source in (folder, archive, tmp_path / "log.json"):
        result = audit(source)
        pd.testing.assert_frame_equal(result.findings, expected.findings)
        pd.testing.assert_frame_equal(
            result.log.rows.reset_index(drop=True), expected.log.rows.reset_index(drop=True)
        )


@pytest.mark.parametrize(
    ("names", "start"),
    [
        (["p_20240130", "p_20240131"], "2024-01-30"),
        (["2024/01/30", "2024/01/31"], "2024-01-30"),
        (["2024-01-30/prices", "2024-01-31/prices"], "2024-01-30"),
        (["30.01.2024", "31.01.2024"], "2024-01-30"),
        (["p 30 Jan 2024", "p 31 Jan 2024"], "2024-01-30"),
        (["2024-01-30T08-15", "2024-01-30T20-15"], "2024-01-30 08:15"),
        (["20240130_081500", "20240131_081500"], "2024-01-30 08:15"),
        (["Price_History_Dec_2023", "Price_History_Jan_2024"], "2023-12-01"),
        (["2023/December", "2024/January"], "2023-12-01"),
        (["202312", "202401"], "2023-12-01"),
        (["2024-W05", "2024-W06"], "2024-01-29"),
        (["Q2 2024", "Q3 2024"], "2024-04-01"),
    ],
)
def test_dates_in_the_names_of_files(tmp_path, names, start):
    contents = {f"{name}.csv": text for name, text in zip(names, UNDATED, strict=True)}
    read = rows(fill(tmp_path / "export_2025-06-07", contents))
    assert read["price"].tolist() == LOG["price"].tolist()
    assert read["time"][0] == pd.Timestamp(start).timestamp()


@pytest.mark.parametrize(
    ("names", "unit", "expected"),
    [
        (["2023", "2024"], "week", ["2023-01-16", "2024-01-15"]),
        (["2023", "2024"], "month", ["2023-03-01", "2024-03-01"]),
    ],
)
def test_a_name_completes_the_time_in_a_column(tmp_path, names, unit, expected):
    contents = {f"{name}.csv": f"{unit},seller,price\n3,A,2\n" for name in names}
    times = rows(fill(tmp_path / "log", contents))["time"]
    assert times.tolist() == [pd.Timestamp(time).timestamp() for time in expected]


def test_dates_in_title_lines(tmp_path):
    contents = {
        f"{name}.csv": f"Estrazione del {day}\n{text}"
        for name, day, text in zip("ba", DAYS, UNDATED, strict=True)
    }
    pd.testing.assert_frame_equal(rows(fill(tmp_path, contents)), rows(LOG))


def test_a_file_without_a_date_is_refused_by_name(tmp_path):
    fill(tmp_path, {f"{name}.csv": UNDATED[0] for name in [*DAYS, "latest"]})
    with pytest.raises(ValueError, match=r"No date .*latest\.csv"):
        read_log(tmp_path)


def test_a_file_for_each_seller(tmp_path):
    for seller, part in LOG.groupby("seller"):
        text = part.drop(columns="seller").to_csv(index=False)
        (tmp_path / f"{seller}.csv.gz").write_bytes(gzip.compress(text.encode()))
    pd.testing.assert_frame_equal(rows(sorted(tmp_path.iterdir()), seller="file"), rows(LOG))


def test_skipped_files_and_excluded_rows_are_named(tmp_path):
    contents = {
        "a.csv": "time,seller,price\n2024-01-30,A,2\n2024-01-30,B,3\nTotal,,5\n".replace(
            "Total,,", ",Total,"
        ),
        "b.csv": "Price;Seller;Time\n2.5;A;2024-01-31\nn/a;C;2024-01-31\n3.25;B;2024-01-31\n",
        "outage.csv": "",
        "README.txt": "Prices, by day",
        "brands.csv": "seller,brand\nA,X\n",
        "towns.csv": "seller,town\nA,North\nB,North\nC,North\n",
        "audit/leaders.csv": "market,product,seller,cuts,format_version\nall,,A,1,1\n",
    }
    log = read_log(fill(tmp_path / "in", contents), sellers=tmp_path / "in/towns.csv")
    assert log.rows["price"].tolist() == LOG["price"].tolist()
    assert all(name in said(log) for name in contents)
    assert [(e.reason, list(e.files), list(e.rows)) for e in log.notes.exclusions] == [
        ("a row of totals", ["in/a.csv"], [4]),
        ("a price that is no number", ["in/b.csv"], [3]),
    ]
    names = {path.name for path in log.files}
    assert names == {"a.csv", "b.csv", "outage.csv", "brands.csv", "towns.csv"}
    with pytest.raises(ValueError, match=r"brands\.csv has the columns"):
        read_log([tmp_path / "in/a.csv", tmp_path / "in/brands.csv"])


def test_a_refusal_names_the_file_of_its_row(tmp_path):
    head = "time;seller;price\n"
    fill(tmp_path, {"a.csv": head + "1;A;1.5\n", "b.csv": head + "2;A;2\n3;A;1,5\n"})
    with pytest.raises(ValueError, match=r"'1,5' in row 3 of b\.csv"):
        read_log([tmp_path / "a.csv", tmp_path / "b.csv"])


@pytest.mark.parametrize(
    "text",
    [
        *(LOG.to_json(orient=orient) for orient in ("records", "columns", "split")),
        LOG.to_json(orient="table", index=False),
        LOG.to_json(orient="records", lines=True),
        json.dumps(LOG.to_dict("list")),
        json.dumps([list(LOG), *LOG.to_numpy().tolist()]),
        json.dumps(
            [
                {"date": time, "store": {"name": seller}, "price": {"amount": price, "unit": "EUR"}}
                for time, seller, price in LOG.to_numpy()
            ]
        ),
        json.dumps(
            {
                "ok": True,
                "stations": [
                    {"id": seller, "history": part.drop(columns="seller").to_dict("records")}
                    for seller, part in LOG.groupby("seller")
                ],
            }
        ),
    ],
)
def test_layouts_of_json(file, text):
    pd.testing.assert_frame_equal(rows(file(text, name="log.json")), rows(LOG))


def test_broken_json_names_its_line(file):
    with pytest.raises(ValueError, match="line 2, is not valid JSON"):
        read_log(file('{"price": 1}\n{"price": }\n'))


@pytest.mark.parametrize("dated", [True, False])
def test_a_sheet_for_each_period(tmp_path, dated):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Notes"]}).to_excel(book, sheet_name="notes")
        for name, (day, part) in zip("xy", LOG.groupby("time"), strict=True):
            part = part if dated else part.drop(columns="time")
            part.to_excel(book, sheet_name=name if dated else day, index=False)
    pd.testing.assert_frame_equal(rows(tmp_path / "log.xlsx"), rows(LOG))
    assert "'notes'" in said(read_log(tmp_path / "log.xlsx"))


def test_sheets_for_the_same_times_are_joined_only_on_request(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        for name in ("diesel", "petrol"):
            LOG.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(ValueError, match=r"'diesel', 'petrol' .* --sheet"):
        read_log(tmp_path / "log.xlsx")
    assert set(rows(tmp_path / "log.xlsx", product="sheet")["product"]) == {"diesel", "petrol"}


def test_a_far_cell_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    for row in [list(LOG), *LOG.to_numpy().tolist()]:
        book.active.append(row)
    book.create_sheet("stray")["H1048576"] = "x"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(ValueError, match="column H and row 1,048,576"):
        read_log(tmp_path / "log.xlsx")
    assert len(rows(tmp_path / "log.xlsx", sheet="Sheet")) == 4


def test_sizes_are_summed_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BYTES", files.BYTES._replace(most=10_000))
    text = "time,seller,price\n" + "1,A,2\n" * 1_000
    for name in "ab":
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
    archive = zipped(tmp_path / "log.zip", {"a.csv": text, "b.csv": text})
    for source in (archive, [tmp_path / "a.gz", tmp_path / "b.gz"]):
        with pytest.raises(ValueError, match="12,036 bytes; the limit is 10,000"):
            read_log(source)
