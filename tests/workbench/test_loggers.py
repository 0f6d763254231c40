"""Files as PLC tools, LabVIEW and serial monitors write them."""

import numpy as np
import pytest

from controller.errors import InputError
from controller.workbench.identification.request import select
from controller.workbench.records.record import Reading, read_record

ROWS = [(2 * k, 40.0 + 10 * (k > 4), 60 + k / 4) for k in range(40)]


def written(folder, head, line):
    lines = [*head, *(line(*row) for row in ROWS)]
    (folder / "a.txt").write_text("\r\n".join(lines), newline="")
    return folder / "a.txt"


def read(folder, head, line, wanted=("Valve", "Temp"), **reading):
    return read_record(written(folder, head, line), wanted, Reading(**reading))


def assert_rows(found):
    np.testing.assert_allclose(np.column_stack([found.time_s, *found.columns]), ROWS, atol=1e-5)


def scope_head(second=2000):
    return [
        "Name\tOven",
        "Name\tValve\tName\tTemp",
        f"SampleTime[ms]\t2000\tSampleTime[ms]\t{second}",
        "Port\t851\tPort\t851",
    ]


@pytest.mark.parametrize("time", ["1", None])
def test_a_scope_counts_in_the_unit_of_its_sample_time(tmp_path, time):
    assert_rows(read(tmp_path, scope_head(), "{0}000\t{1}\t{0}000\t{2}".format, time=time))


def test_each_channel_of_a_scope_keeps_its_own_rate(tmp_path):
    found = read(tmp_path, scope_head(1000), lambda t, u, y: f"{t}000\t{u}\t{500 * t}\t{y}")
    assert [found.time_s[~np.isnan(column)][-1] for column in found.columns] == [78, 39]


def test_a_sample_time_in_another_unit_leaves_seconds_alone(tmp_path):
    assert_rows(read(tmp_path, ["SampleTime[ms],2000", "time,Valve,Temp"], "{},{},{}".format))


def test_windows_file_times_are_recognised(tmp_path):
    def line(t, u, y):
        return f"{133946278800000000 + t * 10**7},{u},{y}"

    assert_rows(read(tmp_path, ["time,Valve,Temp"], line))


def labview_head(second="2,000000"):
    return [
        "LabVIEW Measurement\t",
        "Writer_Version\t2",
        "***End_of_Header***\t",
        "Channels\t2\t\t",
        "Samples\t1\t1\t",
        f"Delta_X\t2,000000\t{second}\t",
        "***End_of_Header***\t\t\t",
        "X_Value\tValve\tTemp\tComment",
    ]


def labview_line(t, u, y):
    return f"\t{u:f}\t{y:f}".replace(".", ",")


@pytest.mark.parametrize("reading", [{}, {"time": "1"}, {"period_s": 2}])
@pytest.mark.parametrize("wanted", [("Valve", "Temp"), ("2", "3")])
def test_labview_rows_without_times_are_delta_x_apart(tmp_path, wanted, reading):
    assert_rows(read(tmp_path, labview_head(), labview_line, wanted, **reading))


def test_labview_times_that_cannot_be_known_are_refused(tmp_path):
    with pytest.raises(InputError, match="--period"):
        read(tmp_path, labview_head("1,000000"), labview_line)
    path = written(tmp_path, labview_head(), labview_line)
    path.write_text("\n".join([path.read_text(), *path.read_text().splitlines()[3:]]))
    with pytest.raises(InputError, match="another segment starts on line 53"):
        read_record(path, ["Valve", "Temp"], Reading())


@pytest.mark.parametrize("head", ['"time Valve   Temp"', '"time,Valve,Temp"', "time Valve Temp"])
def test_names_in_one_cell_are_split(tmp_path, head):
    assert_rows(read(tmp_path, [head], "{}\t{}\t{}".format))


def test_a_title_of_as_many_words_as_columns_names_none(tmp_path):
    found = read(tmp_path, ['"Oven step test"'], "{}\t{}\t{}".format, ("2", "3"), time="1")
    assert found.labels == ("column2", "column3")


@pytest.mark.parametrize(
    "stamp",
    [
        "LDT#2025-06-17-09:{:02}:{:02}.000000000",
        "DATE_AND_TIME#2025-06-17-09:{:02}:{:02}",
        "TOD#09:{:02}:{:02}.5",
        "T#{}m{}s250ms",
    ],
)
def test_a_plcs_literals_are_times(tmp_path, stamp):
    def line(t, u, y):
        return f"{stamp.format(*divmod(t, 60))},{u},{y}"

    assert_rows(read(tmp_path, ["Stamp,Valve,Temp"], line))


@pytest.mark.parametrize(
    ("head", "values", "wanted", "reading"),
    [
        ([], "{},{}", ("2", "3"), {}),
        ([], "{},{}", ("2", "3"), {"period_s": 2}),
        ([], "{},{},7", ("2", "3"), {}),
        (["08:59:59.000 -> Valve,Temp"], "{},{}", ("Valve", "Temp"), {}),
        ([], "{} {}", ("3", "4"), {}),
        ([], "7,{},{}", ("2", "3"), {"period_s": 2}),
    ],
)
def test_a_serial_monitors_clock_is_the_time(tmp_path, head, values, wanted, reading):
    def line(t, u, y):
        return f"09:{t // 60:02}:{t % 60:02}.120 -> {values.format(u, y)}"

    assert_rows(read(tmp_path, head, line, wanted, **reading))


@pytest.mark.parametrize("prefix", ["::[PLC1]Program:", "/Area/Data::[PLC1]"])
@pytest.mark.parametrize("in_full", [True, False])
def test_factorytalk_tags_name_their_signals(tmp_path, prefix, in_full):
    def lines(t, u, y):
        return f"{prefix}Oven.Valve,{t},{u}\n{prefix}Oven.Temp,{t},{y}"

    path, given = written(tmp_path, ["Tag,Time,Value"], lines), prefix * in_full
    chosen = select(path, [f"{given}Oven.Valve"], [], [f"{given}Oven.Temp"], Reading())
    assert [signal.key for signal in chosen.signals] == ["Oven_Valve", "Oven_Temp"]


def test_a_scopes_last_line_does_not_part_channels_that_share_their_times(tmp_path):
    path = written(tmp_path, scope_head(), "{0}000\t{1}\t{0}000\t{2}".format)
    path.write_text(path.read_text() + "\n\nEOF")
    assert_rows(read_record(path, ["Valve", "Temp"], Reading()))
