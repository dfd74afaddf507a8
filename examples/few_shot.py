"""Few-shot classification of digits, with a support vector machine solved inside the network.

An episode shows five images of each of five digits, and asks for the labels of others. The network
embeds the images, and its last layer fits an SVM per digit to those shown. It learns from the
digits 0 to 4, and is judged on 5 to 9. The baseline labels an image by the nearest class mean.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from _common import run, train, two_panels
from sklearn.datasets import load_digits

import jaxqp

WAYS, SHOTS, QUERIES = 5, 5, 10
SHOWN, ASKED = np.repeat(np.arange(WAYS), SHOTS), np.repeat(np.arange(WAYS), QUERIES)  # labels
PRICE = 10.0  # of a unit of margin violation: the SVM's C


def svm(shown, asked):
    """The scores of one-against-rest SVMs, given the kernels: five dual QPs in one call."""
    signs = np.where(np.arange(WAYS)[:, None] == SHOWN, 1.0, -1.0)
    kernel = shown + 1e-3 * jnp.eye(len(shown))
    limits = dict(lb=np.minimum(PRICE * signs, 0), ub=np.maximum(PRICE * signs, 0))
    dual = jaxqp.solve(kernel, -signs, A=np.ones(len(shown)), b=0, **limits)
    return asked @ dual.x.T + dual.y[:, 0]  # the equality's multiplier is the offset


def nearest_mean(shown, asked):
    """Minus the squared distance to each class mean, up to a constant."""
    averaging = (SHOWN[:, None] == np.arange(WAYS)) / SHOTS
    return 2 * asked @ averaging - jnp.diag(averaging.T @ shown @ averaging)


class Embedding(eqx.Module):
    convolution: eqx.nn.Conv2d
    log_sharpness: jax.Array  # of the scores

    def __init__(self, key):
        self.convolution = eqx.nn.Conv2d(1, 16, 3, padding=1, use_bias=False, key=key)
        self.log_sharpness = jnp.ones(())

    def __call__(self, image):
        maps = jax.nn.relu(self.convolution(image[None]))
        return maps.reshape(-1, 4, 2, 4, 2).mean((2, 4)).ravel()


@eqx.filter_jit
def similarities(model, images):
    """Per episode, the cosines of the shown images to each other, and of the asked ones to them."""
    features = jax.vmap(jax.vmap(model))(images)
    features /= jnp.linalg.norm(features, axis=-1, keepdims=True)
    return jnp.split(features @ features[:, : len(SHOWN)].mT, [len(SHOWN)], axis=1)


@eqx.filter_jit
def score(head, cosines):
    return jax.vmap(head)(*cosines)


def episodes(rng, digits, count):
    """`digits` holds the images of each class."""

    def episode():
        chosen = np.array([rng.choice(images, SHOTS + QUERIES, replace=False) for images in digits])
        return np.concatenate([*chosen[:, :SHOTS], *chosen[:, SHOTS:]])

    return np.array([episode() for _ in range(count)], np.float32) / 16


def main(quick: bool = False, plot: str | None = None):
    rng, data = np.random.default_rng(0), load_digits()
    digits = [data.images[data.target == digit] for digit in range(10)]
    test = episodes(rng, digits[WAYS:], 40 if quick else 200)
    results, curves = {}, {}
    for name, head in (("SVM", svm), ("nearest mean", nearest_mean)):

        def loss(model, images, head=head):
            logits = jnp.exp(model.log_sharpness) * score(head, similarities(model, images))
            labels = np.broadcast_to(ASKED, logits.shape[:-1])
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        first = Embedding(jax.random.key(0))
        batch, steps = lambda: episodes(rng, digits[:WAYS], 4), 120 if quick else 400
        model, curves[name] = train(name, first, loss, batch, steps=steps, rate=0.02)
        for kind, embedding in (("trained", model), ("untrained", first), ("pixels", jnp.ravel)):
            scores = np.asarray(score(head, similarities(embedding, test)))
            right = np.mean(scores.argmax(-1) == ASKED, axis=-1)
            error = right.std() / len(right) ** 0.5
            results[f"{name}, {kind}"] = {"accuracy": right.mean(), "its standard error": error}
    if plot:
        draw(curves, results, plot)
    return results | {
        f"{name}, training loss": {"first": np.mean(losses[:10]), "last": np.mean(losses[-10:])}
        for name, losses in curves.items()
    }


def draw(curves, results, path):
    figure, (left, right) = two_panels()
    for name, losses in curves.items():
        left.semilogy(losses, label=name)
    left.set(title="Digits 0 to 4", xlabel="step", ylabel="cross-entropy")
    left.legend()
    accuracy, error = np.transpose([list(figures.values()) for figures in results.values()])
    right.errorbar(accuracy, list(results), xerr=error, fmt="o")
    right.set(title="Held-out digits 5 to 9", xlabel="accuracy")
    figure.savefig(path)


if __name__ == "__main__":
    run(main, __doc__, "few_shot.png")
