"""Files as PLC tools, LabVIEW and serial monitors write them."""

import numpy as np
import pytest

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
