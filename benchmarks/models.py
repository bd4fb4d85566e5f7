"""Everyday statistical models, written as people write them: raw columns and naive starts.

The data sets are those that statsmodels and scikit-learn ship. Each model is a function that
returns its objective `f(p, *data)`, its start, and its data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from jax.nn import log_softmax, logsumexp, softplus
from jax.scipy.linalg import cho_solve
from jax.scipy.special import gammaln, log_ndtr
from jax.scipy.stats import norm, t
from sklearn import datasets

MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def load(name, dtype):
    """A model's objective of one vector, and its start, in this precision."""
    fun, start, *data = MODELS[name]()
    data = [jnp.asarray(np.asarray(a, float), dtype) for a in data]
    return lambda p: fun(p, *data), np.asarray(start, dtype)


def table(name):
    return getattr(sm.datasets, name).load_pandas().data


def design(name, rows=None):
    data = getattr(sm.datasets, name).load_pandas()
    return sm.add_constant(np.asarray(data.exog, float))[:rows], np.asarray(data.endog, float)[
        :rows
    ]


def zeros(X, more=0):
    return np.zeros(X.shape[1] + more)


# Generalized linear models.


def logit(b, X, y):
    return jnp.sum(softplus(X @ b) - y * (X @ b))


def poisson(b, X, y):
    return jnp.sum(jnp.exp(X @ b) - y * (X @ b) + gammaln(y + 1))


@model
def logit_spector():
    X, y = design("spector")
    return logit, zeros(X), X, y


@model
def logit_on_years():
    d = table("macrodata")
    X = np.c_[np.ones(len(d)), d.year, d.realgdp, d.tbilrate]
    return logit, zeros(X), X, d.unemp > 6


@model
def logit_with_a_perfect_dummy():
    d = table("anes96")
    X = np.c_[np.ones(len(d)), d.age, d.income, d.selfLR, (d.PID == 6) & (d.vote == 1)]
    return logit, zeros(X), X, d.vote


@model
def ridge_logit_cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = sm.add_constant(X)
    return lambda b, X, y: logit(b, X, y) + b[1:] @ b[1:] / 2, zeros(X), X, y


@model
def probit_fair():
    X, y = design("fair")
    return lambda b, X, s: -log_ndtr(s * (X @ b)).sum(), zeros(X), X[::4], 2.0 * (y[::4] > 0) - 1


@model
def binomial_star98():
    def fun(b, X, y):
        return jnp.sum(y.sum(1) * softplus(X @ b) - y[:, 0] * (X @ b))

    X, y = design("star98")
    return fun, zeros(X), X, y


@model
def poisson_cpunish():
    X, y = design("cpunish")
    return poisson, zeros(X), X, y


@model
def zero_inflated_randhie():
    def fun(p, X, y):
        z = X @ p[1:]
        count = y * z - jnp.exp(z) - gammaln(y + 1)
        return -jnp.sum(jnp.where(y == 0, jnp.logaddexp(p[0], count), count) - softplus(p[0]))

    X, y = design("randhie")
    return fun, zeros(X, 1), X[::10], y[::10]


@model
def negative_binomial_committee():
    def fun(p, X, y):
        r, z = jnp.exp(p[0]), X @ p[1:]
        both = jnp.logaddexp(p[0], z)
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(ways + r * (p[0] - both) + y * (z - both))

    X, y = design("committee")
    return fun, zeros(X, 1), X, y


@model
def gamma_scotland():
    def fun(b, X, y):
        return jnp.sum(y * jnp.exp(-X @ b) + X @ b - jnp.log(y) - 1)

    X, y = design("scotland")
    return fun, zeros(X), X, y


def softmax(W, X, Y):
    return -jnp.sum(Y * log_softmax(X @ W.reshape(-1, Y.shape[1])))


@model
def multinomial_anes96():
    X, y = design("anes96")
    return softmax, np.zeros(7 * X.shape[1]), X, np.eye(7)[y.astype(int)]


@model
def softmax_digits():
    X, y = datasets.load_digits(return_X_y=True)
    X, Y = np.c_[np.ones(500), X[:500]], np.eye(10)[y[:500]]
    return lambda W, X, Y: softmax(W, X, Y) + W[10:] @ W[10:] / 2, np.zeros(650), X, Y


# Regression.


@model
def normal_grunfeld():
    def fun(p, X, y):
        return -norm.logpdf(y, X @ p[1:], jnp.exp(p[0])).sum()

    d = table("grunfeld")
    X = np.c_[np.ones(len(d)), d.year, d.value, d.capital]
    return fun, zeros(X, 1), X, d.invest


@model
def student_stackloss():
    def fun(p, X, y):
        return -t.logpdf(y, 4, X @ p[1:], jnp.exp(p[0])).sum()

    X, y = design("stackloss")
    return fun, zeros(X, 1), X, y


@model
def trend_in_unix_time():
    d = table("co2").dropna()
    seconds = (d.index - np.datetime64("1970-01-01")).total_seconds()
    return lambda p, s, y: jnp.sum((p[0] + p[1] * s - y) ** 2), np.ones(2), seconds, d.co2


@model
def redundant_power_law():
    d = table("engel")
    return (
        lambda p, x, y: jnp.sum((p[0] * (p[1] * x) ** p[2] - y) ** 2),
        np.ones(3),
        d.income,
        d.foodexp,
    )


# Survival.


@model
def weibull_heart():
    def fun(p, time, event, age):
        z = jnp.exp(p[0]) * (jnp.log(time) - p[1] - p[2] * age)
        return -jnp.sum(event * (p[0] + z - jnp.log(time)) - jnp.exp(z))

    d = table("heart")
    return fun, np.zeros(3), d.survival, d.censors, d.age


@model
def cox_heart():
    def fun(b, X, event):
        return -jnp.sum(event * (X @ b - jax.lax.cumlogsumexp(X @ b)))

    d = table("heart").sort_values("survival", ascending=False)
    return fun, np.zeros(2), np.c_[d.age, d.age**2], d.censors


@model
def log_logistic_strikes():
    def fun(p, time, output):
        z = (jnp.log(time) - p[1] - p[2] * output) / jnp.exp(p[0])
        return jnp.sum(p[0] + jnp.log(time) + 2 * softplus(z) - z)

    d = table("strikes")
    return fun, np.zeros(3), d.duration, d.iprod


# Time series.


@model
def local_level_nile():
    def fun(p, y):
        def step(carry, y):
            level, P = carry
            F = P + jnp.exp(p[0])
            gain, error = P / F, y - level
            return (level + gain * error, P * (1 - gain) + jnp.exp(p[1])), jnp.log(F) + error**2 / F

        return jax.lax.scan(step, (y[0], jnp.exp(p[0]) + jnp.exp(p[1])), y[1:])[1].sum() / 2

    return fun, [10, 10], table("nile").volume


@model
def arma_sunspots():
    def fun(p, y):
        def step(error, z):
            return 2 * (z - p[3] * error,)

        errors = jax.lax.scan(step, 0 * p[0], y[2:] - p[0] - p[1] * y[1:-1] - p[2] * y[:-2])[1]
        return len(errors) / 2 * jnp.log(jnp.mean(errors**2))

    return fun, np.zeros(4), table("sunspots").SUNACTIVITY


@model
def garch_growth():
    def fun(p, y):
        def step(h, e):
            return jnp.exp(p[1]) + jnp.exp(p[2]) * e**2 + jnp.exp(p[3]) * h, jnp.log(h) + e**2 / h

        return jax.lax.scan(step, y.var(), y - p[0])[1].sum() / 2

    return fun, [0, -11, -2, -0.3], np.diff(np.log(table("macrodata").realgdp))


# Gaussian processes.


def evidence(K, y):
    L = jnp.linalg.cholesky(K)
    z = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return z @ z / 2 + jnp.log(jnp.diag(L)).sum()


def process(p, X, y):
    distances = jnp.sum(((X[:, None] - X[None]) / jnp.exp(p[2:])) ** 2, -1)
    return evidence(
        jnp.exp(p[0] - distances / 2) + jnp.exp(p[1]) * jnp.eye(len(y), dtype=y.dtype), y
    )


@model
def process_diabetes():
    X, y = (a[:80] for a in datasets.load_diabetes(return_X_y=True))
    return process, zeros(X, 2), X / X.std(0), (y - y.mean()) / y.std()


@model
def process_nile():
    d = table("nile")
    return process, [9, 9, 1], np.c_[d.year], d.volume - d.volume.mean()


# Mixtures and factors.


def mixture(p, y):
    weight, mean, spread = p.reshape(3, -1)
    return -logsumexp(log_softmax(weight) + norm.logpdf(y[:, None], mean, jnp.exp(spread)), 1).sum()


@model
def mixture_iris():
    return mixture, [0, 0, 2, 5, 0, 0], datasets.load_iris().data[:, 2]


@model
def mixture_of_twins():
    def fun(p, y):
        return -logsumexp(log_softmax(p[:2]) + p[2:] - jnp.exp(p[2:]) * y[:, None], 1).sum()

    return fun, np.zeros(4), table("heart").survival


@model
def factors_wine():
    def fun(p, S):
        loadings = p[13:].reshape(13, 2)
        C = loadings @ loadings.T + jnp.diag(jnp.exp(p[:13]))
        L = jnp.linalg.cholesky(C)
        return 178 * (jnp.log(jnp.diag(L)).sum() + jnp.trace(cho_solve((L, True), S)) / 2)

    return fun, np.r_[np.zeros(13), np.full(26, 0.1)], np.corrcoef(datasets.load_wine().data.T)


# Differential equations.


def runge_kutta(rate, y0, h, steps):
    def step(y, _):
        a = rate(y)
        b = rate(y + h / 2 * a)
        c = rate(y + h / 2 * b)
        return y + h / 6 * (a + 2 * b + 2 * c + rate(y + h * c)), y

    return jax.lax.scan(step, y0, length=steps)[1]


@model
def growth_of_output():
    def fun(p, y):
        return jnp.sum(
            (runge_kutta(lambda u: p[0] * u * (1 - u / p[1]), p[2], 0.25, len(y)) - y) ** 2
        )

    return fun, [0.05, 20_000, 2700], table("macrodata").realgdp


@model
def oscillator_sunspots():
    def fun(p, y):
        def rate(u):
            return jnp.stack([u[1], -p[0] * (u[0] - p[1]) - p[2] * u[1]])

        return jnp.sum((runge_kutta(rate, p[3:], 1.0, len(y))[:, 0] - y) ** 2)

    return fun, [0.35, 70, 0, 30, 0], table("sunspots").SUNACTIVITY[244:290]
