import numpy as np
import pytest

from controller.journal import trend as trend_module
from controller.journal import writer
from controller.journal.extremes import SegmentSignals
from controller.journal.history import History
from controller.journal.trend import MOST_SCANS_DECODED, read_trend
from controller.loop.spec import SignalNames
from tests.support.recorded import START, checkpoint, record, scanned

LAYOUT = SegmentSignals(1.0, SignalNames(("y",), ("u",), ()))
Y, SETPOINT, APPLIED, OUTPUT = range(4)
# One window is decoded scan by scan, and the other comes from the roll-up.
either_way = pytest.mark.parametrize("count", [1000, MOST_SCANS_DECODED + 1000])


def trend_of(folder, start, end, points=100, layout=LAYOUT):
    with History(folder) as history:
        return read_trend(history, "loop", layout, START + start, START + end, points)


def gaps(trend, series):
    return trend.time[np.isnan(trend.low[:, series])] - START


async def test_a_short_window_gives_every_scan_whether_sealed_or_not(tmp_path):
    scans = [scanned(START + k, 300.0 + k, mv=float(k)) for k in range(50)]
    await record(tmp_path, scans[:30], scans[30:])
    trend = trend_of(tmp_path, 10, 40)
    k = np.arange(10, 41)
    assert (trend.time - START).tolist() == k.tolist()
    expected = np.column_stack([300 + k, np.full(31, 350), k, k + 1])
    assert trend.low.tolist() == trend.high.tolist() == expected.tolist()


@either_way
async def test_spikes_of_one_scan_survive_thinning(tmp_path, count, monkeypatch):
    monkeypatch.setattr(trend_module, "BLOCKS_AT_ONCE", 7)
    values = np.random.default_rng(1).normal(350, 1, count)
    values[[333, 777]] = 499, 1
    await record(tmp_path, [scanned(START + k, float(y)) for k, y in enumerate(values)])
    trend = trend_of(tmp_path, 0, count)
    assert 100 <= len(trend.time) <= 102
    for extremes, find, at in ((trend.high, np.argmax, 333), (trend.low, np.argmin, 777)):
        point = find(extremes[:, Y])
        assert extremes[point, Y] == values[at]
        assert abs(trend.time[point] - START - at) <= count / 100
    assert not np.isnan(trend.low).any()


@either_way
async def test_one_bad_reading_breaks_its_own_line_and_hides_no_spike(tmp_path, count):
    values = {500: None, 501: 499.0}
    await record(tmp_path, [scanned(START + k, values.get(k, 340.0)) for k in range(count)])
    trend = trend_of(tmp_path, 0, count)
    assert gaps(trend, Y) == pytest.approx([500], abs=count / 100)
    assert len(gaps(trend, APPLIED)) == 0
    # The 350 that the loop held meanwhile is not a measurement.
    assert set(trend.high[~np.isnan(trend.high[:, Y]), Y]) == {340, 499}


@either_way
async def test_an_outage_breaks_every_line_but_a_lost_tick_does_not(tmp_path, count):
    times = [k for k in range(count) if not (405 <= k < 700 or k == 900)]
    await record(tmp_path, [scanned(START + k, 340.0) for k in times])
    trend = trend_of(tmp_path, 0, count)
    for series in (Y, SETPOINT, APPLIED, OUTPUT):
        assert gaps(trend, series) == pytest.approx([404], abs=count / 100)
    assert not any(405 < time - START < 700 for time in trend.time)


async def test_signals_are_matched_by_name_across_a_change_of_configuration(tmp_path):
    before = [checkpoint(START, period="10 s"), *(scanned(START + k, 1.0) for k in (0, 10, 20))]
    after = [checkpoint(START + 21, cv=("z", "y")), scanned(START + 21, 7.0, 2.0)]
    await record(tmp_path, before + after)
    trend = trend_of(
        tmp_path, 0, 30, layout=SegmentSignals(1.0, SignalNames(("z", "y"), ("u",), ()))
    )
    np.testing.assert_array_equal(trend.low[:, :2].T, [[np.nan] * 3 + [7], [1, 1, 1, 2]])


async def test_other_loops_and_other_times_give_an_empty_trend(tmp_path):
    await record(tmp_path, [scanned(START, 1.0, loop="other"), scanned(START + 99, 1.0)])
    assert trend_of(tmp_path, -10, 10).low.shape == (0, 4)


@either_way
async def test_segments_from_before_targets_were_plotted_have_a_gap_for_them(
    tmp_path, count, monkeypatch
):
    monkeypatch.setattr(writer, "encode_layout", lambda _: '[1.0, ["y"], ["u"], [], true, []]')
    await record(tmp_path, [scanned(START + k, 300.0) for k in range(count)])
    trend = trend_of(tmp_path, 0, count, layout=LAYOUT._replace(plots_targets=True))
    assert trend.series[OUTPUT + 1 :] == [("cv", "y", "target"), ("mv", "u", "target")]
    assert np.isnan(trend.low[:, OUTPUT + 1 :]).all()
    assert np.nanmin(trend.low[:, Y]) == np.nanmax(trend.high[:, Y]) == 300
