import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import figure_1_truth, quietly

DESIGN = """
nobs = 100
replications = 6
[coefs]
c = [0.5, 1]
A = [[0.25, 0.05], [0.05, 0.25]]
B = [[0.30, 0.15], [0.15, 0.30]]
[copula]
values = [0.3, 0.9]
[estimators.plain]
estimator = "lse"
[estimators.twice]
iterations = 2
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        try:
            status = main([*line.split(), "--no-cache"])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_the_installed_command_fits_and_keeps_its_compiled_code(tmp_path):
    command = [sys.executable, "-m", "mwlse_jax", "fit", "--dataset", "meningococcal"]
    environment = {
        key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"
    }
    done = subprocess.run(
        command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "Adaptive MWLSE" in done.stdout
    assert any((tmp_path / "mwlse-jax").iterdir())


def test_a_file_through_to_json_tables_and_plots(run, tmp_path, meningo, meningo_fit):
    meningo.rename(columns={"over20": "=over20"})[::-1].to_csv(
        "cases.csv", sep=";", date_format="%d.%m.%Y"
    )
    status, out, err = run("fit cases.csv --json --forecast 2 --output fit.csv --plot fit.png")
    record = json.loads(out)
    assert (status, record["format"]) == (0, 1)
    assert "Series: under1, age1to5, age5to20, =over20." in err
    assert "Wrote fit.csv, fit-forecast.csv." in err
    assert_allclose(list(record["params"].values()), meningo_fit.params)
    assert_allclose(pd.read_csv("fit.csv")["std err"], meningo_fit.bse)
    assert_allclose(
        [row["mean"] for row in record["forecast"]], meningo_fit.forecast(2).to_numpy().ravel()
    )
    assert pd.read_csv("fit-forecast.csv")["series"][3] == "'=over20"
    assert len(list(tmp_path.glob("fit*.png"))) == 4
    assert not list(tmp_path.glob(".*"))


def test_model_flags_covariates_and_their_future(run):
    data = mw.datasets.seatbelts()
    data[:-2].to_csv("past.csv")
    data[-2:].to_csv("next.csv")
    flags = "--columns VanKilled --exog PetrolPrice,law --link log --obs-lags 1,12 --mean-lags 0"
    flags += " --estimator qmle --forecast 2 --json"
    record = json.loads(run(f"fit past.csv {flags} --future next.csv")[1])
    model = mw.INGARCH(obs_lags=[1, 12], mean_lags=0, link="log")
    fit = mw.fit(
        model, data["VanKilled"][:-2], exog=data[["PetrolPrice", "law"]][:-2], estimator="qmle"
    )
    assert record["params"] == pytest.approx(fit.params.to_dict())
    assert_allclose(
        [row["mean"] for row in record["forecast"]], fit.forecast(2, exog=data[-2:])["VanKilled"]
    )


@pytest.mark.thorough
def test_the_adaptive_estimator_and_fixed_values(capsys):
    words = [
        "--columns",
        "under1,over20",
        "--estimator",
        "adaptive",
        "--fixed",
        "B[under1,over20]=0.1",
        "--json",
    ]
    assert main(["fit", "--dataset", "meningococcal", *words, "--no-cache"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["estimator"], record["params"]["B[under1,over20]"]) == ("adaptive", 0.1)
    assert record["bse"]["B[under1,over20]"] is None


def test_a_fit_that_does_not_converge_exits_with_3(run):
    status, out, err = run("fit --dataset meningococcal --maxiter 1")
    assert status == 3
    assert "did not converge" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "FILE or a --dataset"),
        ("fit nowhere.csv", "Cannot read nowhere.csv"),
        ("fit cases.csv --columns nobody", "no column nobody"),
        ("fit cases.csv --model binary", "has the value 6"),
        ("fit cases.csv --output cases.csv", "would be overwritten"),
        ("fit cases.csv --output no/such.txt", "folder that exists"),
        ("fit cases.csv --obs-lags many", "--obs-lags"),
        ("fit --dataset seatbelts --exog law --forecast 3", "--future"),
        ("study --rho 0.5 1.5", "between -1 and 1"),
        ("study --copula student", "df"),
        ("study cases.csv", "not valid TOML"),
        ("study typo.toml", "unknown key replicatons"),
    ],
)
def test_an_error_is_a_line_or_two(run, meningo, tmp_path, line, message):
    meningo.to_csv("cases.csv")
    (tmp_path / "typo.toml").write_text("replicatons = 3")
    status, out, err = run(line)
    error = err[err.index("error: ") :]
    assert (status, out) == (2, "")
    assert message in error
    assert len(error.splitlines()) <= 2


@pytest.mark.thorough
def test_a_study_from_flags_and_from_a_file(run, tmp_path):
    expected = mw.monte_carlo(
        mw.INGARCH(A="full"), figure_1_truth(2), 100, copula=mw.GaussianCopula(0.9), replications=6
    ).overview()
    rows = json.loads(run("study --series 2 --replications 6 --json")[1])["results"]
    assert [row["rho"] for row in rows[::2]] == [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    assert rows[-1]["efficiency"] == pytest.approx(expected.loc["mwlse", "efficiency"])
    (tmp_path / "design.toml").write_text(DESIGN)
    assert run("study design.toml --output table.csv --plot curve.svg --checkpoint kept")[0] == 0
    table = pd.read_csv("table.csv").set_index(["rho", "estimator"])
    assert table.loc[(0.9, "plain"), "MSE"] == pytest.approx(expected.loc["lse", "MSE"])
    assert (tmp_path / "curve.svg").exists()
    assert len(list((tmp_path / "kept").glob("*/design.json"))) == 2


@pytest.mark.thorough
def test_a_grid_with_another_fitted_model_and_tests(run, tmp_path):
    grid = "[[copula]]\nvalues = [0.3]\n"
    grid += "[[copula]]\nvalues = [0.9]\ntype = 'gaussian'\nstructure = 'toeplitz'\n"
    rest = "[fitted_model]\nA = 'diagonal'\n[tests]\nspillover = 'granger y2 y1'\n"
    (tmp_path / "design.toml").write_text(f"series = 2\nnobs = 200\nreplications = 6\n{grid}{rest}")
    status, out, _ = run("study design.toml --json --output table.tex --plot curves.png")
    rows, truth = json.loads(out)["statistics"], figure_1_truth(2)
    with quietly():
        samples = mw.simulate(
            mw.INGARCH(A="full"), truth, 200, copula=mw.GaussianCopula(0.9), replications=6, seed=0
        )
        rejected = [
            mw.fit(mw.INGARCH(), y).granger_test("y2", "y1").pvalue <= 0.05 for y in samples
        ]
    assert (
        status == 0 and len(rows) == 4 and rows[-1]["rejection"] == pytest.approx(sum(rejected) / 6)
    )
    assert (
        r"\toprule" in (tmp_path / "table-paper.tex").read_text()
        and (tmp_path / "curves.png").exists()
    )


def test_control_characters_in_names_do_not_reach_the_terminal(run, meningo):
    meningo.rename(columns={meningo.columns[0]: "a\x1b[2J\x07\x9b"}).to_csv("cases.csv")
    for line in ("fit cases.csv --forecast 2", "fit cases.csv --columns absent"):
        printed = "".join(run(line)[1:])
        assert "[2J" in printed and not set("\x1b\x07\x9b") & set(printed)


def test_the_bootstrap_flag_gives_intervals_and_the_wald_tests_pvalue(run, meningo_fit):
    null = "A[under1]=A[over20],B[under1,over20]"
    status, out, _ = run(f"fit --dataset meningococcal --bootstrap 39 --wald-test {null} --json")
    record = json.loads(out)
    assert status == 0
    assert [row["upper"] for row in record["bootstrap"]] == pytest.approx(
        meningo_fit.conf_int(bootstrap=39)["upper"].tolist()
    )
    assert record["tests"][0]["p"] == meningo_fit.wald_test(null, bootstrap=39).pvalue
    assert "The restrictions' p is from 39 bootstrap draws." in record["notes"]


@pytest.mark.thorough
def test_a_glarma_of_successes_through_to_a_forecast(run, meningo):
    table = meningo[["under1"]].assign(all=meningo.sum(axis=1))
    table[:-2].to_csv("past.csv")
    table[-2:].to_csv("later.csv")
    flags = "--model glarma --ar 1 --residuals score --trials all --forecast 2 --future later.csv"
    record = json.loads(run(f"fit past.csv {flags} --json")[1])
    with quietly():
        model = mw.GLARMA(ar=1, residuals="score", family="binomial")
        fit = mw.fit(model, table["under1"][:-2], trials=table["all"][:-2])
    assert record["params"] == pytest.approx(fit.params.to_dict())
    expected = fit.forecast(2, trials=table["all"][-2:])["under1"].tolist()
    assert [row["mean"] for row in record["forecast"]] == pytest.approx(expected)
    assert "--ar does not apply to the ingarch model" in run("fit past.csv --ar 1")[2]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("out-forecast.csv", "--forecast 2 --output out.csv"),
        ("out-tests.csv", "--output out.csv"),
        ("link.csv", "--forecast 2 --forecast-output data.csv"),
    ],
)
def test_no_input_is_written_over(tmp_path, monkeypatch, capsys, meningo, name, words):
    monkeypatch.chdir(tmp_path)
    meningo.to_csv("data.csv")
    os.link("data.csv", name)
    assert main(["fit", name, *words.split()]) == 2
    assert f"The input {name} would be overwritten" in capsys.readouterr().err


def test_a_replaced_file_keeps_its_permissions_and_links(tmp_path):
    (target := tmp_path / "fit.txt").touch()
    target.chmod(0o640)
    (link := tmp_path / "latest.txt").symlink_to(target)
    assert main(["fit", "--dataset", "meningococcal", "--output", str(link), "--no-cache"]) == 0
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, "under1" in target.read_text()) == (0o640, True)
