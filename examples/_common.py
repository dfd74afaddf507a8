"""What the examples share: a training loop, a plot and a command line."""

import argparse

import equinox as eqx
import matplotlib.pyplot as plt
import optax
from tqdm import trange


def train(name, model, loss, draw_batch, *, steps, rate):
    """Minimise `loss(model, draw_batch())` with Adam. Returns the model and every step's loss."""
    schedule = optax.cosine_decay_schedule(rate, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    @eqx.filter_jit
    def step(model, state, batch):
        value, gradient = eqx.filter_value_and_grad(loss)(model, batch)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value

    state, losses = optimiser.init(eqx.filter(model, eqx.is_array)), []
    for _ in (progress := trange(steps, desc=name)):
        model, state, value = step(model, state, draw_batch())
        losses.append(float(value))
        progress.set_postfix(loss=losses[-1], refresh=False)
    return model, losses


def two_panels():
    return plt.subplots(1, 2, figsize=(10, 4), layout="constrained")


def run(main, description, plot):
    """Call `main(quick, plot)` as the command line says, and print the figures that it returns."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run a short form")
    parser.add_argument("--plot", default=plot, help=f"where to save the plot (default: {plot})")
    arguments = parser.parse_args()
    results = main(arguments.quick, arguments.plot)
    for name, figures in results.items():
        print(f"{name:40}", ", ".join(f"{key} {value:.4g}" for key, value in figures.items()))
    print(f"Saved {arguments.plot}")
