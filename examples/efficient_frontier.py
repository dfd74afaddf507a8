"""A whole efficient frontier from one call, on the prices of 20 stocks of the S&P 500.

    minimise    1/2 x'Cx - t r'x    subject to    sum(x) = 1,    0 <= x <= CAP

C and r are the covariance and the mean of the returns. As the appetite for return t grows from 0,
the best portfolio moves along straight lines, from the least risky to the most rewarding.

    python examples/efficient_frontier.py [--quick] [--plot frontier.png]
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from skfolio.datasets import load_sp500_dataset

import jaxqp

CAP = 0.25  # the largest share of one stock
TRADING_DAYS = 252


def main(quick: bool = False, plot: str | None = None) -> dict:
    """Returns the corner portfolios, and how far the path is from separate solves."""
    prices = load_sp500_dataset().loc["2013":]
    daily = prices.pct_change().dropna().to_numpy()
    mean, covariance = TRADING_DAYS * daily.mean(axis=0), TRADING_DAYS * np.cov(daily.T)
    budget = dict(A=np.ones(len(mean)), b=1.0, lb=0.0, ub=CAP)

    with jax.enable_x64():
        qp = jaxqp.QP(covariance, np.zeros_like(mean), **budget)
        path = jaxqp.solve_path(qp, t=(0.0, np.inf), dc=-mean, throw=True)
        corners = np.asarray(path.breakpoints)[: path.pieces]  # the last piece has no end
        points = 4 if quick else 50
        t = np.linspace(corners[:-1], corners[1:], points, endpoint=False, axis=1)
        t = np.append(t, corners[-1])
        weights = np.asarray(path(t).x)
        separate = np.asarray(jaxqp.solve(covariance, -t[:, None] * mean, **budget).x)

    risk, reward = np.sqrt(np.sum(weights @ covariance * weights, axis=1)), weights @ mean
    difference = float(np.abs(weights - separate).max())
    print(f"{path.pieces} pieces in {path.steps} steps after the first solve")
    print(f"least risk:  {risk[0]:.1%} a year, for a return of {reward[0]:.1%}")
    print(f"most return: {reward[-1]:.1%} a year, at a risk of {risk[-1]:.1%}")
    print(f"largest difference from {len(t)} separate solves: {difference:.0e}")
    if plot:
        stocks = np.sqrt(np.diag(covariance)), mean
        draw(list(prices), stocks, risk, reward, weights, points).savefig(plot, dpi=120)
    return dict(
        weights=weights[::points],
        risk=risk[::points],
        reward=reward[::points],
        mean=mean,
        difference=difference,
    )


def draw(names, stocks, risk, reward, weights, points):
    figure, (frontier, shares) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    frontier.plot(risk, reward, marker="o", markersize=3, markevery=points, label="frontier")
    frontier.scatter(*stocks, s=10, color="0.5", label="single stocks")
    for name, *point in zip(names, *stocks, strict=True):
        frontier.annotate(name, point, xytext=(3, 2), textcoords="offset points", fontsize=7)
    frontier.set(xlabel="risk (yearly standard deviation)", ylabel="mean yearly return")
    frontier.set_title("The frontier and its corners, in sample")
    frontier.legend()

    held = weights.max(axis=0) > 0
    colours = plt.colormaps["tab20"].colors
    shares.stackplot(reward, weights.T[held], labels=np.array(names)[held], colors=colours)
    shares.set(xlabel="mean yearly return", ylabel="share", title="The portfolios along it")
    shares.margins(0)
    shares.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=7)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="compare at fewer points")
    parser.add_argument("--plot", metavar="PATH", help="where to save the plot")
    main(**vars(parser.parse_args()))
