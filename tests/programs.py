"""A look inside compiled programs."""

import re

import jax


def compiled_text(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text()


def kernels(text):
    return text.count(" fusion(") + text.count(" dot(")


def loop_bodies(text):
    computations = dict(re.findall(r"^%([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    return [computations[name] for name in re.findall(r" while\(.*?body=%([\w.\-]+)", text)]


def compilations(caplog):
    """The names of the programs that were compiled since the last look, under `log_compiles`."""
    names = re.findall(r"Finished XLA compilation of jit\((\w+)\)", caplog.text)
    caplog.clear()
    return names
