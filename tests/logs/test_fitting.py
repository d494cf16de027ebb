"""Fits against known parameters and against lifelines."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from plants import FAILURES, RELIABLE, random_time
from scipy import integrate, optimize, special, stats

import stlemq_model as emq
from stlemq_model.core import distributions
from stlemq_model.core.schema import Positive
from stlemq_model.logs.fitting.goodness import kaplan_meier


def censored_log(family, unit=1.0, size=1500, exponent=0.8):
    """A synthetic log in which most runs reach their threshold."""
    rng = np.random.default_rng(FAILURES.index(family))
    truth = random_time(rng, family, unit)
    time = RELIABLE.replace({"failure": truth}).failure
    rates = rng.choice([250.0, 500.0, 1000.0], size)
    lives = time.unit * time.sample(rng, size) * (500 / rates) ** exponent
    planned = np.quantile(lives, 0.3) * rng.uniform(0.5, 1.5, size)
    return truth, np.minimum(lives, planned), lives < planned, rates


@pytest.mark.parametrize("family", FAILURES)
def test_known_parameters_are_recovered_in_any_unit(family):
    fits = []
    for unit in (1e-6, 1e7):
        truth, *log = censored_log(family, unit)
        fit = emq.fit_failure(*log, distribution=family)
        plant = RELIABLE.replace({"failure": fit.to_dict()})
        truth[plant.failure.scale_key] *= (500 / plant.failure.reference_rate) ** 0.8
        for key, (low, high) in fit.intervals.items():
            expected = truth.get(key, 0.8)
            assert fit.parameters[key] == pytest.approx(expected, abs=0.8 * (high - low))
            assert high - low < 0.6 * expected
        fits.append((plant.failure.unit / unit, plant.failure.stress_exponent))
    assert fits[0] == pytest.approx(fits[1], rel=1e-6)


@pytest.mark.parametrize(
    ("family", "fitter", "scale", "shape"),
    [
        ("weibull", lifelines.WeibullAFTFitter, "lambda_", "rho_"),
        ("lognormal", lifelines.LogNormalAFTFitter, "mu_", "sigma_"),
    ],
)
def test_it_agrees_with_lifelines(family, fitter, scale, shape):
    """There, log scale = intercept - stress_exponent * log(rate / reference_rate)."""
    _, durations, failed, rates = censored_log(family)
    fit = emq.fit_failure(durations, failed, rates, family)
    stress = np.log(rates / fit.parameters["reference_rate"])
    theirs = fitter().fit(pd.DataFrame(dict(t=durations, e=failed, x=stress)), "t", "e")
    rows = theirs.summary[["coef", "coef lower 95%", "coef upper 95%"]]
    expected = [*(np.exp(rows.loc[k, "Intercept"]) for k in (shape, scale)), -rows.loc[scale, "x"]]
    for (key, interval), (value, *ends) in zip(fit.intervals.items(), expected, strict=True):
        assert (fit.parameters[key], *interval) == pytest.approx((value, *sorted(ends)), rel=1e-3)
    assert fit.aic == pytest.approx(theirs.AIC_, abs=1e-3)


def test_repairs_have_their_closed_forms_and_the_right_family_ranks_first():
    times = np.random.default_rng(0).lognormal(1, 0.9, 400)
    fit = emq.fit_repair(times, distribution=None)
    expected = dict(median=np.exp(np.log(times).mean()), sigma=np.log(times).std())
    assert next(iter(fit.ranking)) == fit.distribution == "lognormal"
    assert fit.parameters == pytest.approx(expected, rel=1e-7)
    assert emq.fit_repair(times, "exponential").parameters["mean"] == pytest.approx(times.mean())


def test_one_rate_gives_no_exponent_and_says_so():
    _, durations, failed, rates = censored_log("weibull", size=200)
    fit = emq.fit_failure(durations, failed, 0 * rates + 500)
    assert "stress_exponent" not in fit.to_dict()
    assert "cannot be estimated" in fit.warnings[0]


def test_a_negative_exponent_is_reported_and_set_to_zero():
    fit = emq.fit_failure(*censored_log("weibull", exponent=-1)[1:])
    assert RELIABLE.replace({"failure": fit.to_dict()}).failure.stress_exponent == 0
    assert "last longer" in fit.warnings[0]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (([],), "too little data"),
        (([1, 2],), "too little data"),
        (([1, 2, 3], [0, 0, 0]), "none of the 3 runs ended in a failure"),
        (([2, 2, 2, 2],), "vary too little"),
        (([1, -2, 3],), r"durations\[1\] = -2"),
        (([1, np.nan, 3],), r"durations\[1\] = nan"),
        (([1, 2, 3], [1, 2, 1]), r"failed\[1\] = 2"),
        (([1, 2, 3], [1, 1]), "failed has 2 entries"),
        (([[1, 2], [3]],), "must be a list of numbers"),
        (([1, 2, 3], None, None, "weibul"), "did you mean 'weibull'"),
    ],
)
def test_unusable_data_is_named(args, message):
    with pytest.raises(emq.InputError, match=message):
        emq.fit_failure(*args)


def truncated_log(size=600):
    """Lives that were watched for 20 hours from some age on, if they had reached it."""
    rng = np.random.default_rng(5)
    lives, entry = 80 * rng.weibull(4, size), rng.uniform(0, 70, size)
    lives, entry = lives[lives > entry], entry[lives > entry]
    return np.minimum(lives, entry + 20), lives < entry + 20, entry


@pytest.mark.parametrize(
    ("family", "fitter", "parameters"),
    [
        ("exponential", lifelines.ExponentialFitter, lambda f: dict(mean=f.lambda_)),
        ("weibull", lifelines.WeibullFitter, lambda f: dict(shape=f.rho_, scale=f.lambda_)),
        (
            "lognormal",
            lifelines.LogNormalFitter,
            lambda f: dict(sigma=f.sigma_, median=np.exp(f.mu_)),
        ),
    ],
)
def test_left_truncation_agrees_with_lifelines(family, fitter, parameters):
    durations, failed, entry = truncated_log()
    fit = emq.fit_failure(durations, failed, distribution=family, entry=entry)
    theirs = fitter().fit(durations, failed, entry=entry)
    assert fit.parameters == pytest.approx(parameters(theirs), rel=1e-4)
    assert fit.aic == pytest.approx(theirs.AIC_, abs=1e-4)
    assert bool(fit.warnings) == (family == "exponential")


def test_the_gamma_likelihood_and_the_datas_curve_agree_with_others():
    durations, failed, entry = truncated_log()
    fit = emq.fit_failure(durations, failed, distribution="gamma", entry=entry)
    time = stats.gamma(fit.parameters["shape"], scale=fit.parameters["scale"])
    terms = np.where(failed, time.logpdf(durations), time.logsf(durations)) - time.logsf(entry)
    assert fit.log_likelihood == pytest.approx(terms.sum(), rel=1e-10)
    curve = kaplan_meier(fit.sample)
    theirs = lifelines.KaplanMeierFitter().fit(durations, failed, entry=entry)
    assert curve.survival == pytest.approx(
        theirs.predict(curve.times) / theirs.predict(curve.first)
    )
    with pytest.raises(emq.InputError, match=r"entry\[1\] = 2: must be at least 0 and less"):
        emq.fit_failure([1, 2, 3], entry=[0, 2, 0])


def test_a_fit_whose_mean_is_off_offers_the_repairs_as_they_are():
    rng = np.random.default_rng(0)
    times = np.append(rng.lognormal(0.5, 0.3, 188), rng.uniform(30, 70, 12))
    (warning,) = emq.fit_repair(times, None).warnings
    assert f"below the data's mean of {times.mean():.4g}" in warning
    assert "empirical" in warning
    fit = emq.fit_repair(times, "empirical")
    assert RELIABLE.replace({"repair": fit.to_dict()}).repair.samples == tuple(sorted(times))
    assert (fit.mean, fit.warnings) == (pytest.approx(times.mean()), [])


def test_very_many_repairs_are_fitted_exactly_or_thinned_with_their_mean():
    times = np.random.default_rng(0).lognormal(0, 1.5, 70_001)
    assert emq.fit_repair(times).parameters["sigma"] == pytest.approx(np.log(times).std(), rel=1e-7)
    samples = emq.fit_repair(times, "empirical").parameters["samples"]
    assert (len(samples), np.mean(samples)) == (50_000, pytest.approx(times.mean(), rel=1e-10))


def test_a_wrong_shape_is_flagged_and_a_right_one_seldom():
    rng = np.random.default_rng(0)
    two_kinds = np.append(rng.normal(10, 1, 100), rng.normal(30, 2, 100))
    assert "fit is poor" in emq.fit_repair(two_kinds, None).warnings[0]
    rounded = [np.ceil(rng.lognormal(2, 1, size)) for size in (15, 50, 300) * 5]
    assert sum(bool(emq.fit_repair(times).warnings) for times in rounded) <= 1


def test_a_fit_far_beyond_the_longest_run_is_flagged_and_a_dropped_family_explained():
    early = np.geomspace(0.1, 1000, 25)
    fit = emq.fit_failure(np.append(early, [1400] * 4000), [1] * 25 + [0] * 4000)
    unranked, reach = fit.warnings
    assert "lognormal.sigma" in unranked
    assert "far beyond the longest run, 1400" in reach


@pytest.mark.parametrize(("shape", "age"), [(0.2, 900), (5, 580), (5, 2000), (900, 2500)])
def test_the_gamma_tail_does_not_underflow(shape, age):
    beyond = integrate.quad(lambda t: np.exp((shape - 1) * np.log1p(t / age) - t), 0, np.inf)[0]
    time = distributions.Gamma(distribution="gamma", shape=shape, scale=1)
    expected = stats.gamma.logpdf(age, shape) + np.log(beyond)
    assert time.log_survival(np.log([age])) == pytest.approx(expected, rel=1e-11)


def test_one_far_censored_run_does_not_stop_the_gamma_fit():
    times = np.random.default_rng(0).gamma(5, 1, 20_000)

    def loss(logs):
        shape, scale = np.exp(logs)
        age = 2000 / scale
        tail = stats.gamma.logpdf(age, shape) + np.log1p((shape - 1) / age)
        return -stats.gamma.logpdf(times, shape, scale=scale).sum() - tail

    shape, scale = np.exp(optimize.minimize(loss, [1, 0], method="Nelder-Mead").x)
    fit = emq.fit_failure([*times, 2000], np.arange(20_001) < 20_000, distribution="gamma")
    assert fit.parameters == pytest.approx(dict(shape=shape, scale=scale), rel=1e-3)
    assert fit.intervals["shape"] == pytest.approx((0.981 * shape, 1.019 * shape), rel=2e-3)


class LogLogistic(distributions.Distribution):
    scale_key = "median"
    steepness: Positive
    median: Positive

    @property
    def form(self):
        return self.steepness

    def partial(self, k, y):
        a, b, odds = 1 + k / self.steepness, 1 - k / self.steepness, y**self.steepness
        below = special.betainc(a, b, odds / (1 + odds))
        return special.beta(a, b) * below, special.beta(a, b) * special.betainc(
            b, a, 1 / (1 + odds)
        )

    def density(self, y):
        return self.steepness / (2 + y**self.steepness + y**-self.steepness)


def test_one_new_class_is_fitted_and_ranked(monkeypatch):
    monkeypatch.setitem(distributions.FAILURES, "loglogistic", LogLogistic)
    lives = stats.fisk(4, scale=30).rvs(1500, random_state=0)
    log = np.minimum(lives, 70), lives < 70
    fit, theirs = emq.fit_failure(*log, distribution=None), lifelines.LogLogisticFitter().fit(*log)
    assert fit.distribution == "loglogistic"
    expected = dict(steepness=theirs.beta_, median=theirs.alpha_)
    assert (fit.parameters, fit.aic) == (pytest.approx(expected, 1e-4), pytest.approx(theirs.AIC_))
    assert fit.mean == pytest.approx(stats.fisk(theirs.beta_, scale=theirs.alpha_).mean(), 1e-4)
    assert RELIABLE.replace({"failure": fit.to_dict()}).failure.unit == fit.parameters["median"]
