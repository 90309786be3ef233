import pytest
from trace_logs import check, check_two_days, rows

from ehdd_gym import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*missing at the same times")


@pytest.mark.parametrize("rule", ["**** ***", "---- --- --", "=========="])
def test_a_rule_under_the_header_hides_no_name(rule, read_computed):
    trace = read_computed(f"hour ghi\nh W/m2\n{rule}", lambda i, t, v: f"{t.hour} {v}")
    assert (trace.step_s, trace.start_s) == (3600, 5 * 3600)


def test_a_mangled_first_row_of_two_cells_is_no_header(read_computed):
    with pytest.raises(InputError, match=r"line 1: 'about 0\.5' is not a number"):
        read_computed("0,about 0.5", lambda i, t, v: f"{i + 1},{v}", column=1)


@pytest.mark.parametrize(
    ("header", "row", "column"),
    [
        ("time,ghi,temp\n# recalibrated in May", "{t},{v},9", "ghi"),
        ("# time ghi temp", "{t},{v},9", "ghi"),
        ("% Columns: time, ghi, temp", "{t},{v},9", "ghi"),
        ("time,ghi,temp\nlocal,Watts per square metre,Celsius", "{t},{v},9", "ghi"),
        ("Timestamp,Temperature,Irradiance\nts,ch1,ch2", "{t},9,{v}", "ch2"),
        (",ghi,ghi\n,mean,std\ntime,,", "{t},{v},9", "ghi mean"),
        ("time,temp,ghi", "{t},9.5,{v},0,0,ok", "ghi"),
        ("time;temp;ghi", "{t};9;{v};0", "ghi"),
        ("time,temp,ghi,spare,spare 2", "{t},9,{v}", "ghi"),
        ("temp,ghi", "{t},9,{v}", "ghi"),
        ("time,ghi,temp", "{i},{t},{v},9", "ghi"),
        ("timestamp,ghi,temp", "{t:%Y-%m-%d,%H:%M},{v},9", "ghi"),
        ("# time temp ghi", "{t} 9 {v}", "ghi"),
        ("Time stamp   Solar radiation   Air temp\n----------   ---   ---", "{t}   {v}   9", "Solar radiation"),
    ],
)
def test_headers_lose_no_names(header, row, column, read):
    check(read(header, row))
    check(read(header, row, column=column))


def test_a_mangled_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match="line 2: 'about 2023' is not a number"):
        read("year,doy,hour,ghi\nabout 2023,180,4,0", "{t:%Y,%j,%H},{v}")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Messpunkt,air_temp,ghi,wind", "{t},12.5,{v},2.5,"),
        ("Messpunkt;foo;ghi;wind", "{t};12.5;{v};2.5;;"),
        ("air_temp,ghi,wind", "{t},12.5,{v},2.5"),
        ("air_temp,ghi,wind", "{t},12.5,{v},2.5,"),
        ("air_temp,ghi,wind", "{t},12.5,{v},"),
        ("date,Hora,ghi", "{t:%Y/%m/%d},{t:%H%M}Z,{v}"),
        ("time,ghi", "{t:%Y/%m/%d %H%M} UTC,{v}"),
        ("time,ghi", "{t:%H%M} UTC,{v}"),
        ("Tag Nr.,Uhrzeit,ghi", "{t.day},{t:%H:%M},{v}"),
        ("time,site_id,status,ghi", "{t},7,ok,{v}"),
    ],
)
def test_names_stay_over_their_own_columns(read_lines, header, form):
    check_two_days(read_lines(header, *rows(form)))


def test_a_header_that_could_lack_its_first_or_its_last_name(read_lines):
    lines = "Messpunkt,foo,ghi", *rows("{t},12.5,{v},2.5")
    with pytest.raises(InputError, match="one name too few"):
        read_lines(*lines)
    check_two_days(read_lines(*lines, column=2))
    check_two_days(read_lines(*lines, time="Messpunkt"))


@pytest.mark.parametrize("n_lines", [3, 30, 60])
@pytest.mark.parametrize(("header", "options"), [("time,ghi", {}), ("Messpunkt,foo", {"column": "foo"})])
def test_a_preamble_that_looks_like_dates(read_lines, n_lines, header, options):
    preamble = [f"driver 1.{10 + line % 3}.{12 + line % 17}" for line in range(n_lines)]
    check_two_days(read_lines(*preamble, header, *rows("{t},{v}"), **options))
    check_two_days(read_lines(*(f"{line}," for line in (*preamble, header, ",W/m2", *rows("{t},{v}"))), **options))
