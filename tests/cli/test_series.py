import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

MONTHS = pd.date_range("2001-01-01", periods=132, freq="MS")
SIGNAL = 50 + 3 * np.sin(2 * np.pi * (MONTHS - MONTHS[0]).days.to_numpy() / 365.25)


@pytest.fixture
def monthly(covest):
    values = SIGNAL[:120] + 0.2 * np.random.default_rng(0).normal(size=120)
    values[30:35] = np.nan
    pd.DataFrame({"Date": MONTHS[:120], "Sales": values}).to_csv("sales.csv", index=False)
    return "sales.csv"


def test_smooth_finds_the_season_fills_gaps_and_forecasts(covest, monthly):
    code, output, errors = covest("smooth", monthly, "--forecast", 12, "--plot", "sales.png")
    found = pd.read_csv(io.StringIO(output))
    assert code == 0
    assert list(found) == ["time", "mean", "std"]
    assert found.time.tolist() == MONTHS.strftime("%Y-%m-%d").tolist()
    assert np.abs(found["mean"] - SIGNAL).max() < 0.3
    assert "a yearly season" in errors
    assert Path("sales.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_given_kernel_and_step(covest, monthly):
    arguments = "--kernel", "matern32(scale=90)", "--fixed", "signal.scale"
    code, output, _ = covest("fit", monthly, *arguments)
    assert code == 0
    assert re.search(r"Kernel: Matern32\(variance=[\d.]+, scale=90\)\nConverged", output)
    assert covest("smooth", monthly, *arguments, "--step", 7, "-o", "out.csv")[:2] == (0, "")
    assert pd.read_csv("out.csv").time[:2].tolist() == ["2001-01-01", "2001-01-08"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["smooth", "absent.csv"], "absent.csv: No such file"),
        (["fit", "sales.csv", "--value", "price"], "no column 'price'.*'Date', 'Sales'"),
        (["fit", "sales.csv", "--kernel", "Gauss"], "Unknown kernel 'Gauss'"),
        (["fit", "sales.csv", "--kernel", "Matern32(variance=-1)"], "not negative"),
        (["smooth", "sales.csv", "-o", "./sales.csv"], "would overwrite"),
        (["smooth", "sales.csv", "-o", "no/such.csv"], "does not exist"),
        (["smooth", "sales.csv", "--forecast", "soon"], "invalid int"),
        (["smooth"], "required"),
    ],
)
def test_a_failure_is_one_line(covest, monthly, arguments, message):
    before = Path(monthly).read_bytes()
    code, output, errors = covest(*arguments)
    assert code != 0
    assert output == ""
    assert re.fullmatch(f"covest: error: .*{message}.*\n", errors)
    assert Path(monthly).read_bytes() == before


@pytest.mark.slow
def test_demo(covest):
    code, output, _ = covest("demo")
    assert code == 0
    ours, baseline = map(float, re.findall(r"([\d.]+) ppm", output))
    written = pd.read_csv("covest_demo/co2.csv")
    held_out = written[written.held_out == 1]
    assert np.sqrt(np.mean((held_out["mean"] - held_out.observed) ** 2)) == pytest.approx(
        ours, 0.01
    )
    assert ours < baseline
    assert written["mean"].notna().all()
    assert float(re.search(r"^learnt +([\d.]+)", output, re.M)[1]) == pytest.approx(0.7, abs=0.03)
    assert {path.name for path in Path("covest_demo").glob("*.png")} == {"co2.png", "dropouts.png"}


@pytest.mark.slow
def test_a_saved_model_gives_the_same_as_learning_again(covest, monthly):
    kernel = "--kernel", "Matern32"
    assert covest("fit", monthly, *kernel, "-o", "model.json", "--plot", "fit.png")[0] == 0
    assert (
        covest("smooth", monthly, "--model", "model.json")[:2]
        == covest("smooth", monthly, *kernel)[:2]
    )


def test_dropouts_are_detected(covest):
    rng, signal = np.random.default_rng(0), 5 + np.sin(np.arange(300) / 15)
    np.savetxt("drops.txt", signal * (rng.random(300) < 0.8) + 0.05 * rng.normal(size=300))
    code, output, _ = covest("smooth", "drops.txt", "--dropouts", "--kernel", "Matern32")
    assert code == 0
    assert np.abs(pd.read_csv(io.StringIO(output))["mean"] - signal).max() < 0.15


def test_yearly_forecasts_keep_to_the_calendar(covest):
    Path("years.csv").write_text("date,y\n2021-01-01,1\n2022-01-01,3\n2023-01-01,2\n")
    output = covest("smooth", "years.csv", "--kernel", "Exponential", "--forecast", 2)[1]
    assert pd.read_csv(io.StringIO(output)).time.tolist()[-2:] == ["2024-01-01", "2025-01-01"]


@pytest.mark.slow
def test_regressors_and_components(covest):
    rng, t = np.random.default_rng(0), np.arange(132)
    price = rng.normal(size=132)
    sales = np.where(t < 120, SIGNAL + 0.1 * t - 2 * price + 0.2 * rng.normal(size=132), np.nan)
    pd.DataFrame({"month": t, "=price": price, "sales": sales}).to_csv("shop.csv", index=False)
    options = "--regressor", "=price", "--kernel", "LocalTrend + Seasonal(period=12, harmonics=1)"
    code, output, errors = covest("smooth", "shop.csv", *options, "--components", "--plot", "x.png")
    found = pd.read_csv(io.StringIO(output))
    assert code == 0
    assert float(re.search(r"^=price +(\S+)", errors, re.M)[1]) == pytest.approx(-2, abs=0.05)
    assert "=" not in output
    parts = found[["LocalTrend", "Seasonal", "Regression"]]
    assert np.abs(parts.sum(axis=1) - found["mean"]).max() < 1e-9
    assert np.abs(found["mean"] - (SIGNAL + 0.1 * t - 2 * price)).max() < 0.3
    assert "leave their values blank" in covest("smooth", "shop.csv", *options, "--forecast", 1)[2]
    assert covest("fit", "shop.csv", *options, "-o", "shop.json")[0] == 0
    errors = covest("smooth", "shop.csv", "--value", "sales", "--model", "shop.json")[2]
    assert "'=price' come from the saved model" in errors


INPUTS = Path(__file__).parents[1] / "inputs"


@pytest.mark.slow
def test_a_december_peak_is_forecast(covest):
    output = covest("smooth", INPUTS / "december_peak.csv", "--forecast", 12)[1]
    forecast = pd.read_csv(io.StringIO(output))["mean"].to_numpy()[-12:]
    assert forecast[11] - forecast[10] == pytest.approx(60, abs=12)


@pytest.mark.slow
def test_correlated_noise_is_smoothed(covest):
    found = pd.read_csv(io.StringIO(covest("smooth", INPUTS / "no_smoothing.csv")[1]))
    assert np.std(found["mean"] - pd.read_csv(INPUTS / "no_smoothing.csv")["temp"]) > 0.03
    assert found["std"].min() > 0.03


@pytest.mark.slow
def test_the_plotted_band_widens_over_absent_rows(covest, monkeypatch):
    figures = []
    monkeypatch.setattr("covest_jax.plots.save", lambda figure, path: figures.append(figure))
    assert covest("smooth", INPUTS / "gap_band.csv", "--plot", "x.png")[0] == 0
    corners = pd.DataFrame(figures[0].axes[0].collections[0].get_paths()[0].vertices)
    widths = corners.groupby(0)[1].agg(np.ptp)
    assert widths.max() > 5 * widths.median()


@pytest.mark.slow
def test_a_criterion_chooses_among_simple_kernels(covest, monthly):
    code, output, _ = covest("fit", monthly, "--c", "aic")
    assert code == 0
    assert "DampedCosine" in output


def test_outliers_are_marked_and_short_forms_of_output_still_work(covest):
    rng, t = np.random.default_rng(0), np.arange(300)
    clean, wild = np.sin(t / 15), t % 29 == 5
    np.savetxt("wild.txt", clean + 0.1 * rng.normal(size=300) + 6 * wild * rng.choice([-1, 1], 300))
    assert (
        covest("smooth", "wild.txt", "--outliers", "--kernel", "Matern32", "--out", "o.csv")[0] == 0
    )
    found = np.genfromtxt("o.csv", delimiter=",", names=True)
    assert ((found["outlier_probability"] > 0.5) == wild).all()
    assert np.mean((found["mean"] - clean) ** 2) < 0.003
