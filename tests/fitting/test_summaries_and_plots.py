"""Summaries, tests, diagnostics, plots and pickles."""

import itertools

import pandas as pd
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mwlse_jax as mw


def test_the_summary_has_what_a_paper_needs(meningo_fit):
    text = str(meningo_fit.summary())
    for part in (
        "std err",
        "97.5%",
        "bound",
        "r = 0.1328",
        "Pearson dispersion",
        "Persistence",
        "Converged",
        "B[over20,under1]",
    ):
        assert part in text
    table = meningo_fit.summary(alpha=0.1).tables["Estimates"]
    assert_allclose(table["p"], meningo_fit.pvalues)
    assert_allclose(table[["5%", "95%"]], meningo_fit.conf_int(0.1))


def test_users_names_stay_text(meningo):
    fit = mw.fit(
        mw.INGARCH(), meningo.set_axis(["<b>x</b>", r"50%_\input{a}", "=1+1", r"$\bad{$"], axis=1)
    )
    assert "<b>" not in fit._repr_html_()
    assert r"50\%\_\textbackslash{}input\{a\}" in fit.summary().as_latex()
    for figure in (fit.plot(), fit.plot_coefs()):
        figure.canvas.draw()
    pyplot.close("all")


def test_plots_draw_the_results(meningo_fit):
    forecast = meningo_fit.forecast(6)
    assert_allclose(
        meningo_fit.plot().axes[2].lines[1].get_ydata(), meningo_fit.fittedvalues["age5to20"]
    )
    assert_allclose(
        [
            bar.get_height()
            for bar in meningo_fit.plot_acf(5, series="over20").axes[0].containers[0]
        ],
        meningo_fit.acf(5)["over20"],
    )
    assert_allclose(forecast.plot_fan().axes[0].lines[1].get_ydata(), forecast["under1"])
    assert_allclose(meningo_fit.plot_coefs().axes[1].images[0].get_array(), meningo_fit.coefs.B[0])
    pyplot.close("all")


def test_the_dates_of_a_daily_plot_do_not_collide(meningo):
    days = meningo.set_axis(pd.date_range("2018-08-01", periods=len(meningo)))
    figure = mw.fit(mw.INGARCH(), days).forecast(30).plot_fan(history=90)
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[-1].get_xticklabels()]
    assert len(boxes) > 3
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    pyplot.close("all")
