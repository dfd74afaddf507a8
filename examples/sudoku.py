"""Learning the rules of 4x4 Sudoku from solved boards.

A board is 64 numbers, one for each digit in each cell. The model finds the nonnegative board that
agrees best with the clues, subject to equations that start random and are learned. The baseline is
a multilayer perceptron. Both are judged on puzzles whose solutions they have never seen.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import run, train, two_panels

import jaxqp

SIZE, EQUATIONS, CLUES = 64, 40, 6


class Rules(eqx.Module):
    A: jax.Array

    def __call__(self, clues):
        b = self.A @ jnp.full(SIZE, 0.25)  # the undecided board keeps every rule: always feasible
        return jaxqp.solve(0.1 * jnp.eye(SIZE), -clues, A=self.A, b=b, lb=0).x


def all_boards():
    """The 288 solved boards, as 16 digits each."""
    rows = np.array(list(itertools.permutations(range(4))))
    boards = rows[np.array(list(itertools.product(range(len(rows)), repeat=4)))]
    boxes = boards.reshape(-1, 2, 2, 2, 2).swapaxes(2, 3).reshape(-1, 4, 4)
    groups = np.concatenate([boards.swapaxes(1, 2), boxes], axis=1)
    return boards[(np.sort(groups) == np.arange(4)).all((1, 2))].reshape(-1, 16)


def puzzles(rng, boards, every_board, count):
    """Clues with only one solution, and that solution, both one-hot."""
    found = []
    while len(found) < count:
        board, shown = rng.choice(boards), rng.permutation(16) < CLUES
        if (every_board[:, shown] == board[shown]).all(1).sum() == 1:
            found.append((np.eye(4)[board] * shown[:, None], np.eye(4)[board]))
    return np.array(found, np.float32).reshape(count, 2, SIZE).swapaxes(0, 1)


@eqx.filter_jit
def predict(model, clues):
    return jax.vmap(model)(clues).reshape(-1, 16, 4)


def squared_error(model, batch):
    return jnp.mean((predict(model, batch[0]) - batch[1].reshape(-1, 16, 4)) ** 2)


def cross_entropy(model, batch):
    return optax.softmax_cross_entropy(predict(model, batch[0]), batch[1].reshape(-1, 16, 4)).mean()


def main(quick: bool = False, plot: str | None = None):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    boards = rng.permutation(all_boards())
    seen = puzzles(rng, boards[:230], boards, 2000 if quick else 10_000)
    unseen = puzzles(rng, boards[230:], boards, 200 if quick else 1000)

    def batch():
        return seen[:, rng.integers(seen.shape[1], size=32)]

    rules = Rules(jax.random.normal(key, (EQUATIONS, SIZE)))
    network = eqx.nn.MLP(SIZE, SIZE, 256, 2, key=key)
    models = {
        "QP": train("QP", rules, squared_error, batch, steps=350 if quick else 800, rate=0.2),
        "MLP": train("MLP", network, cross_entropy, batch, steps=150 if quick else 3000, rate=3e-3),
    }

    results = {}
    for name, (model, _) in models.items():
        results[name] = {}
        for part, (clues, answers) in (("seen", seen[:, : unseen.shape[1]]), ("held-out", unseen)):
            right = predict(model, clues).argmax(-1) == answers.reshape(-1, 16, 4).argmax(-1)
            results[name][f"{part} boards right"] = float(right.all(-1).mean())
    if plot:
        rules, losses = models["QP"]
        draw(losses, unseen[0, 0], predict(rules, unseen[0])[0], plot)
    return results


def draw(losses, clues, board, path):
    figure, (left, right) = two_panels()
    left.semilogy(losses)
    left.set(title="Learning the equations", xlabel="step", ylabel="squared error")
    given = clues.reshape(4, 4, 4).any(-1)
    right.imshow(given, cmap="Greys", vmax=4)
    for (row, column), digit in np.ndenumerate(board.argmax(-1).reshape(4, 4) + 1):
        colour = "black" if given[row, column] else "C0"
        right.text(column, row, digit, color=colour, size=24, ha="center", va="center")
    right.axhline(1.5, color="black")
    right.axvline(1.5, color="black")
    right.set(title="A held-out puzzle, and the QP's answer in blue", xticks=[], yticks=[])
    figure.savefig(path)


if __name__ == "__main__":
    run(main, __doc__, "sudoku.png")
