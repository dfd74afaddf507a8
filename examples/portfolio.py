"""Decision-focused portfolio learning on 20 stocks of the S&P 500, beside predict-then-optimise.

Each week a linear model forecasts returns, and a QP turns the forecast into a portfolio. One model
is fitted to the returns by least squares. The other is trained through the QP, for the utility of
the portfolios. Both learn from 1991 to 2012, and are judged on 2013 to 2022.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from _common import run, train, two_panels
from skfolio.datasets import load_sp500_dataset

import jaxqp

WEEK, YEAR = 5, 252  # trading days
RISK_AVERSION = 0.1  # for returns in per cent
LARGEST_HOLDING = 0.25
SPLIT = np.datetime64("2013-01-01")


class Weeks(NamedTuple):
    features: np.ndarray  # per stock, from the past year
    covariance: np.ndarray  # likewise
    returns: np.ndarray  # of the week ahead

    def at(self, index):
        return Weeks(*(array[index] for array in self))


def load():
    """The training weeks, the test weeks and the dates of those."""
    table = load_sp500_dataset()
    prices, dates = table.to_numpy(), table.index.to_numpy()
    daily = 100 * (prices[1:] / prices[:-1] - 1)
    days, weeks = np.arange(YEAR, len(prices) - WEEK, WEEK), []
    for day in days:
        past = daily[day - YEAR : day]
        signals = np.c_[*(past[-span:].mean(0) for span in (5, 21, 63, YEAR)), past[-63:].std(0)]
        features = (signals - signals.mean(0)) / signals.std(0)
        weeks.append(
            (features, WEEK * np.cov(past.T), 100 * (prices[day + WEEK] / prices[day] - 1))
        )
    weeks = Weeks(*(np.array(part, np.float32) for part in zip(*weeks, strict=True)))
    later = dates[days] >= SPLIT
    return weeks.at(dates[days + WEEK] < SPLIT), weeks.at(later), dates[days][later]


@jax.jit
def earnings(coefficients, weeks):
    """What the model's portfolio earns each week."""
    forecast = weeks.features @ coefficients
    budget = dict(A=jnp.ones(forecast.shape[-1]), b=1, lb=0, ub=LARGEST_HOLDING)
    holdings = jaxqp.solve(RISK_AVERSION * weeks.covariance, -forecast, **budget).x
    return jnp.sum(holdings * weeks.returns, axis=-1)


def utility(earned):
    return (earned - RISK_AVERSION / 2 * earned**2).mean()


def main(quick: bool = False, plot: str | None = None):
    past, future, dates = load()
    features = past.features.reshape(-1, past.features.shape[-1])
    fitted = jnp.asarray(np.linalg.lstsq(features, past.returns.ravel())[0])
    trained, losses = train(
        "decision-focused",
        fitted,
        lambda coefficients, weeks: -utility(earnings(coefficients, weeks)),
        lambda: past,
        steps=15 if quick else 150,
        rate=0.02,
    )

    earned = {
        "decision-focused": np.asarray(earnings(trained, future)),
        "predict-then-optimise": np.asarray(earnings(fitted, future)),
        "equal weights": future.returns.mean(-1),
    }
    if plot:
        draw(losses, earned, dates, plot)
    in_training = -losses[-1], -losses[0], utility(past.returns.mean(-1))
    return {
        name: {
            "training utility": before,
            "test utility": utility(weekly),
            "its standard error": np.std(weekly - RISK_AVERSION / 2 * weekly**2)
            / len(weekly) ** 0.5,
            "test Sharpe ratio": weekly.mean() / weekly.std() * (YEAR / WEEK) ** 0.5,
        }
        for (name, weekly), before in zip(earned.items(), in_training, strict=True)
    }


def draw(losses, earned, dates, path):
    figure, (left, right) = two_panels()
    left.plot(-np.array(losses))
    left.set(title="Training, from the least-squares fit", xlabel="step", ylabel="weekly utility")
    for name, weekly in earned.items():
        right.plot(dates, np.cumprod(1 + weekly / 100), label=name)
    right.set(title="Held-out years", ylabel="wealth")
    right.legend()
    figure.savefig(path)


if __name__ == "__main__":
    run(main, __doc__, "portfolio.png")
