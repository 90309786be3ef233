import datetime
import itertools
from pathlib import Path

import numpy as np
import openpyxl
import pvlib
import pytest
from standard_files import LIGHT, STANDARD_FILES

from ehdd_gym import InputError
from ehdd_gym.traces import read_trace

PVLIB = Path(pvlib.__file__).parent / "data"
VALUES = [0.0, -1.5, 12.25, 480.0, 1034.5, 7.0] * 12
EXPECTED = np.maximum(VALUES, 0)
TIMES = [datetime.datetime(2024, 3, 1, 22) + datetime.timedelta(minutes=30 * i) for i in range(len(VALUES))]


@pytest.fixture
def read(tmp_path):
    def read_text(content, **options):
        lines = content if isinstance(content, bytes | str) else "\n".join(content) + "\n"
        (tmp_path / "log.csv").write_bytes(lines if isinstance(lines, bytes) else lines.encode())
        return read_trace(tmp_path / "log.csv", **options)

    return read_text


def table(header="time,ghi", row="{t:%Y-%m-%d %H:%M},{v:g}"):
    return [
        header,
        *(row.format(t=t, v=v, i=i, s=1800 * i) for i, (t, v) in enumerate(zip(TIMES, VALUES, strict=True))),
    ]


def check(trace, step_s=1800, expected=EXPECTED):
    np.testing.assert_array_equal(trace.values, expected)
    assert trace.step_s == step_s


@pytest.mark.parametrize("name", ["TMY3", "TMY2", *STANDARD_FILES])
def test_standard_formats_by_content_alone(name, read):
    real = {"TMY3": ("723170TYA.CSV", 178.7903), "TMY2": ("12839.tm2", 204.6368)}
    text = (PVLIB / real[name][0]).read_text() if name in real else STANDARD_FILES[name]
    trace = read(text.replace("\n", "\r\n").encode("utf-16"))
    assert f"({name}," in trace.source
    if name in real:
        assert len(trace.values) == 8760 and trace.values.mean() == pytest.approx(real[name][1], abs=1e-4)
    else:
        check(trace, 3600, np.resize(LIGHT, 8760 if name == "PVGIS" else 48))
    check(read(text), 3600, trace.values)
    if name in ("TMY3", "PVGIS", "NSRDB", "MIDC"):
        check(read(text.replace(",", ";").replace(".", ",")), 3600, trace.values)


def test_a_typical_year_keeps_its_order_and_offers_its_columns():
    table, _ = pvlib.iotools.read_tmy3(PVLIB / "723170TYA.CSV")
    check(read_trace(PVLIB / "723170TYA.CSV"), 3600, table["ghi"])
    check(read_trace(PVLIB / "723170TYA.CSV", "dni"), 3600, table["dni"])


@pytest.mark.parametrize(
    ("name", "line", "cell", "separator", "marker"),
    [("EPW", 20, 13, ",", "9999"), ("SURFRAD", 14, 8, None, "-9999.9")],
)
def test_a_formats_own_missing_marker(name, line, cell, separator, marker, read):
    lines = STANDARD_FILES[name].splitlines()
    cells = lines[line].split(separator)
    lines[line] = (separator or " ").join([*cells[:cell], marker, *cells[cell + 1 :]])
    assert np.flatnonzero(np.isnan(read(lines).values)).tolist() == [12]


@pytest.mark.parametrize(
    ("separator", "mark", "encoding"),
    [
        (separator, mark, encoding)
        for (separator, mark), encoding in zip(
            itertools.product([",", ";", "\t", "|", " ", ", ", "   "], ".,"),
            itertools.cycle(["utf-8-sig", "utf-16", "cp1252", "utf-16-be", "utf-8"]),
        )
        if mark not in separator
    ],
)
@pytest.mark.parametrize("title", [[], ["Dach Süd, logger 7", "Exported: 2024-03-05 10:00", ""]])
def test_encodings_separators_marks_and_titles(separator, mark, encoding, title, read):
    lines = table("TIME¦Temp (°C)¦IRRADIANCE (W/m²)", "{t:%Y-%m-%d %H:%M}¦21.5¦{v:g}")
    lines[5:5] = ["", "¦¦", "   "]
    body = [line.replace(".", mark).replace("¦", separator) for line in lines]
    check(read("\r\n".join([*title, *body, "", ""]).encode(encoding)))


@pytest.mark.parametrize(
    "stamp",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S.000+02:00",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M",
        "%m/%d/%y %H:%M",
        "%Y/%m/%d %H:%M",
        "%d-%b-%Y %H:%M",
        '"%B %d, %Y %H:%M"',
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d:%H%M",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H.%M",
        "%H:%M",
        "%I:%M:%S %p",
        "%Y-%m-%d %H:%M:%S UTC",
    ],
)
def test_date_spellings(stamp, read):
    check(read(table(row=f"{{t:{stamp}}},{{v:g}}")))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,Solar", "{t:%d/%m/%Y},{t:%H:%M},{v}"),
        ("year,month,day,hour,minute,ghi,dni", "{t:%Y,%m,%d,%H,%M},{v},5"),
        ("ghi,timestamp", "{v},{t}"),
        (",time,value", "{i},{t},{v}"),
        ("time_s,x", "{s},{v}"),
        ("time (ms),x", "{s}000,{v}"),
        ("epoch,x", "170{s:07},{v}"),
        ("", "170{s:07}000,{v}"),
        ("", "{t},{v}"),
        ("# time,ghi", "{t},{v}"),
        ('"time","ghi","note"', '"{t}","{v}","ok, fine"'),
        ("time,ghi,", "{t},{v},"),
        ("time,ghi", '{t},"{v:,}"'),
        ("time,Clearsky GHI,GHI,GHI flag", "{t},900,{v},0"),
        ("sep=;\ntime;ghi", "{t};{v:.5e}"),
        ("Latitude,45.2\nHeight,300\ntime,ghi", "{t},{v}"),
        (
            '"TOA5","St","CR6","1"\n"TIMESTAMP","RECORD","Batt","SlrW"\n"TS","RN","V","W/m^2"\n"","","Min","Avg"',
            '"{t}",{i},12.1,{v}',
        ),
    ],
)
def test_layouts(header, row, read):
    check(read(table(header, row)))


@pytest.mark.parametrize("header", ["", "ghi", "My roof\n\nirradiance", "ghi\n-", "ghi\nW/m²"])
@pytest.mark.parametrize("mark", ".,")
def test_one_column(header, mark, read):
    lines = [line.replace(".", mark) for line in table(header, "{v:g}")]
    check(read(lines), None)
    check(read(lines, step_s=5), 5)


def test_gaps_and_missing_markers_become_nan(read):
    lines, expected = table(), EXPECTED.copy()
    for row, marker in enumerate(["", "NaN", "n/a", "-9999", "#N/A", "9999"]):
        lines[1 + 2 * row] = lines[1 + 2 * row].split(",")[0] + f",{marker}"
    del lines[31:36]
    expected[[0, 2, 4, 6, 8, 10, *range(30, 35)]] = np.nan
    check(read(lines), expected=expected)
    check(read(["ghi", "NaN", "1", '""', "3"]), None, [np.nan, 1, np.nan, 3])


def test_order_repeats_and_footers(read):
    header, *rows = table()
    check(read([header, *rows[::-1]]))
    check(read([header, *rows[40:], header, *rows[:45], "Total,1234", "end of file"]))


def test_clock_changes_jitter_and_averaging(read):
    hours = [0, 1, 1.5, 2, 2.5, 2, 2.5, 3, 3.5]
    trace = read(["time,ghi", *(f"2024-10-27 {int(h):02}:{int(h % 1 * 60):02},{i}" for i, h in enumerate(hours))])
    check(trace, expected=[0, np.nan, *range(1, 9)])
    jitter = np.random.default_rng(0).integers(-2, 3, len(VALUES)).tolist()
    check(
        read(
            [
                "time,ghi",
                *(f"{t + datetime.timedelta(seconds=j)},{v}" for t, v, j in zip(TIMES, VALUES, jitter, strict=True)),
            ]
        )
    )
    check(read(table(), step_s=3600), 3600, EXPECTED.reshape(-1, 2).mean(axis=1))


@pytest.mark.parametrize("cells", [lambda t: [t], lambda t: [t.date(), t.time()], lambda t: [str(t)]])
def test_workbooks(cells, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the site", 2024])
    sheet = book.create_sheet("log")
    for row in (
        ["Roof"],
        [],
        [*["date", "time"][: len(cells(TIMES[0]))], "GHI"],
        *([*cells(t), v] for t, v in zip(TIMES, VALUES, strict=True)),
    ):
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    check(read_trace(tmp_path / "log.xlsx"))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="sheet="):
        read_trace(tmp_path / "log.xlsx")
    check(read_trace(tmp_path / "log.xlsx", sheet="LOG"))


@pytest.mark.parametrize(
    ("lines", "message", "option", "expected"),
    [
        (["ghi_east,ghi_west", "1,4", "5,6"], "'ghi_east', 'ghi_west'.*column=", {"column": "GHI_WEST"}, [4, 6]),
        (["Solar panel, roof", "a,b", "1,4", "5,6"], "column=", {"column": "b"}, [4, 6]),
        (["a,b", "1,4", "5,6"], "column=", {"column": 1}, [4, 6]),
        (["7,5", "2,25", "9,5"], "decimal=", {"decimal": ","}, [7.5, 2.25, 9.5]),
        (["n;ghi", "1;850", "2;1.020"], "line 3.*decimal=", {"decimal": ","}, [850, 1020]),
        (["n;ghi", "1;850", "2;1,020"], "line 3.*decimal=", {"decimal": ","}, [850, 1.02]),
        (["date,ghi", "01/01/2024,1", "02/01/2024,2", "03/01/2024,3"], "day_first=", {"day_first": True}, [1, 2, 3]),
        (["time,ghi", "00:00,1", "00:00,3", "00:01,5", "00:01,7"], "line 3.*step_s=", {"step_s": 60}, [2, 6]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(lines, message, option, expected, read):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read(lines)
    assert read(lines, **option).values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (table("time,temperature"), "no harvest"),
        (table("time,ghi,x", "{t},{v} kW/ft,1"), "line 2.*not a number"),
        ("time,ghi\n", "no readings"),
        (table(row="{t},"), "missing"),
        (table("time,ghi,temp", "{t},NaN,{v}"), "missing"),
        ([*table()[:9], "2024-03-02 02:00,1x2", *table()[10:]], "line 10: '1x2' is not a number"),
        ([*table()[:9], "2024-13-45 02:00,1", *table()[10:]], "line 10.*not a date"),
        ([*table()[:9], "2024-03-02 02:00,1,5", *table()[10:]], "line 10.*more cells"),
        ([line.replace(".", ",") for line in table(row="{t},{v:.1f}")], "more cells"),
        ([line.replace(".", ",") for line in table()], "more cells"),
        ([*table(), "2924-03-02 02:00,1"], "line 74.*jumps"),
        (b"PK\x03\x04broken", "xlsx"),
        (b"\xd0\xcf\x11\xe0old", "xlsx or CSV"),
        (bytes(range(256)) * 4, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_clear_refusals(content, message, read):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        read(content)
