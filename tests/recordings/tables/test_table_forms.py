"""Tables without a header, with text for times, in workbooks, and split over files."""

import datetime
from pathlib import Path

import openpyxl
import pytest

from navwatch import recordings
from navwatch.errors import InputError

ROWS = [(1, 0.5, 0.25), (2, -1.234, 4), (3, 0.125, 1)]
NAMED = '[sources.s]\ninnovation = "d"\nvariance = "S"'
NUMBERED = "time = 1\n[sources.s]\ninnovation = 2\nvariance = [3]"


def text(rows, header="", delimiter=","):
    return header + "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives (t, d, S) for each sample of the one run, and a sentence for each warning or unreadable row."""
    monkeypatch.chdir(tmp_path)

    def run(mapping, *given, **files):
        for name, content in (files | {"map.toml": mapping}).items():
            Path(name).write_text(content)
        found = []
        with recordings.gather(map(Path, given or files), Path("map.toml"), warn=found.append) as (one,):
            for _, kind, payload in recordings.read(one):
                if kind == "epoch":
                    found += [(payload["t"], *s["d"], *s["S"]) for s in payload["innovations"].values()]
                elif kind == "unreadable":
                    found.append(payload)
        return found

    return run


@pytest.mark.parametrize(
    "table",
    [
        text(ROWS),
        text(ROWS, delimiter="   "),
        text(ROWS, delimiter=", "),
        text(ROWS, delimiter=";").replace(".", ","),
        text(ROWS, delimiter=" ").replace(".", ","),
        text(ROWS, "Trial 7 of 12\n% 1 2 3\n", "\t"),
        text(ROWS, "t,d,S\n"),
    ],
    ids=range(7),
)
def test_columns_by_number(read, table):
    assert read(NUMBERED, a=table) == ROWS


@pytest.mark.parametrize(
    ("spread", "S"), [("sigma = 1", (1, 1)), ("sigma = [2, 0.5]", (4, 0.25)), ("variance = 3.0", (3, 3))]
)
def test_a_constant_spread(read, spread, S):
    assert read(f'[sources.s]\ninnovation = ["a", "b"]\n{spread}', a="t,a,b\n1,5,6\n2,,\n") == [(1, 5, 6, *S)]


def test_a_constant_among_numbered_columns_has_a_point(read):
    assert read(NUMBERED.replace("[3]", "2.0"), a=text(ROWS))[0] == (1, 0.5, 2)
    with pytest.raises(InputError, match=r"is the time; write a constant with a point"):
        read(NUMBERED.replace("[3]", "1"), a=text(ROWS))


@pytest.mark.parametrize(
    ("first", "second", "keys", "start"),
    [
        ("2024-02-29T23:59:59.5Z", "2024-03-01T01:00:00.5+01:00", "time_factor = 1e-3", 1709251199.5),
        ("2024/2/29 23:59:59.5", "2024/3/1 0:00:00.5 UTC", "", 1709251199.5),
        ("29.02.2024 23:59:59", "01.03.2024", "", 1709251199),
        ("02/29/2024 23:59:59", "03/01/2024 00:00:00", 'time_format = "%m/%d/%Y %H:%M:%S"', 1709251199),
        ("23:59:59.5", "00:00:00.5", "", 86399.5),
        ("235959", "000000", 'time_format = "%H%M%S"', 86399),
    ],
)
def test_times_as_text(read, first, second, keys, start):
    assert read(f"{keys}\n{NAMED}", a=f"t,d,S\n{first},1,2\n{second},3,4\n") == [(start, 1, 2), (start + 1, 3, 4)]


def test_a_date_and_a_time_in_two_columns(read):
    mapping = "time = [1, 2]\n[sources.s]\ninnovation = 3\nvariance = 4"
    assert read(mapping, a="1970/01/02 00:00:01.250  0.5  4\n") == [(86401.25, 0.5, 4)]


def test_the_order_of_day_and_month_is_not_guessed(read):
    assert "day or the month first; set time_format" in read(NAMED, a="t,d,S\n01/02/2024 10:00:00,1,1\n")[0]


@pytest.mark.parametrize(
    "damaged", ['1.5,"0.1,1', "1.5,0.1", "1.5,0.\x001,1", "nan,1,1", '1.5,"' + "9" * 200_000], ids=range(5)
)
def test_a_damaged_line_costs_only_itself(read, damaged):
    first, problem, *rest = read(NAMED, a=text([ROWS[0], [damaged], *ROWS[1:]], "t,d,S\ns,m,m2\n"))
    assert ([first, *rest], problem[:8]) == (ROWS, "line 4: ")


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book")
    return "book"


def test_the_sheet_with_the_mapped_columns_is_read(read):
    book = workbook(notes=[["Sea trial"]], data=[["Day 2"], [], ["t", "d", "S"], *ROWS, [4, "oops", 1]])
    *rows, problem = read('delimiter = ";"\ndecimal = ","\n' + NAMED, book)
    assert (rows, problem[:26]) == (ROWS, "line 7: column 'd': 'oops'")


def test_sheets_are_joined_and_their_dates_are_read(read):
    t = datetime.datetime(1970, 1, 2, 0, 0, 1, 500_000)
    assert read(NAMED, workbook(a=[["t", "d"], [t, 2]], b=[["t", "S"], [t, 3]])) == [(86401.5, 2, 3)]


def test_a_workbook_cut_short_is_named(read):
    book = Path(workbook(data=ROWS))
    book.write_bytes(book.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"^book: the workbook cannot be read"):
        read(NAMED, book)


def halves(d_times, S_times):
    return {"a": text([(t, 10 * t) for t in d_times], "t,d\n"), "b": text([(t, t) for t in S_times], "t,S\n")}


def whole(times):
    return [(t, 10 * t, t) for t in times]


def test_files_are_joined_on_time_and_not_by_row(read):
    assert read(NAMED, **halves(range(1, 9), [2, 4, 6, 8])) == whole([2, 4, 6, 8])
    assert read(NAMED, ".") == whole([2, 4, 6, 8])
    assert read(NAMED, **halves([5, 6, 7, 1, 2, 3], [5, 7, 1, 3])) == whole([5, 7, 1, 3])


def test_a_damaged_time_does_not_part_the_files(read):
    found = read(NAMED, **halves([1, 999, *range(3, 20)], range(1, 20)))
    found.remove("a: line 3: its time is out of order")
    assert found == whole([1, *range(3, 20)])


def test_times_that_do_not_meet_are_reported(read):
    warning = "s: only 1 of 3 rows have a row with the same time in the other files"
    assert read(NAMED, **halves([1, 2, 3], [1, 2.5, 3.5])) == [*whole([1]), warning]


def test_a_column_may_name_its_file(read):
    mapping = 'time = 1\n[sources.s]\ninnovation = "1:$2"\nvariance = "2:$2"'
    assert read(mapping, a="1 5\n2 6\n", b="1 7\n2 8\n") == [(1, 5, 7), (2, 6, 8)]


def test_the_files_of_two_runs_are_not_paired_by_guess(read):
    with pytest.raises(InputError, match=r"^a \+ b \+ c: cannot join them, since more than one has a column 'd'"):
        read(NAMED, **halves([1], [1]), c="t,d\n1,2\n")
