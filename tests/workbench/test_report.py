import numpy as np

from controller.workbench.report import MAX_POINTS, Panel, Plot, Report, Series, thin


def test_thinning_keeps_spikes_and_both_ends():
    x = np.arange(1_000_003.0)
    y = np.sin(x / 1e4)
    y[123_457], y[876_543], y[500_000:500_100] = 9, -7, np.nan
    thin_x, thin_y = thin(x, y)
    assert len(thin_x) <= MAX_POINTS
    assert (np.nanmax(thin_y), np.nanmin(thin_y)) == (9, -7)
    assert (thin_x[0], thin_x[-1]) == (0, x[-1])


def test_users_text_stays_text_and_nothing_is_fetched():
    markup = "</script><img src=x>"
    report = Report(markup)
    for add in (report.heading, report.paragraph, report.warning, report.code):
        add(markup)
    report.table([markup], [[markup]])
    report.plot(Plot([Panel(markup, [Series(markup, [0, 1], [1, 2])])], markup))
    page = report.html()
    assert "<img src=x" not in page
    assert "\\u003cimg src=x" not in page
    assert "<script src" not in page
    assert "Plotly.newPlot" in page
