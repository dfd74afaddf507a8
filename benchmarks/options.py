"""The command-line options that the benchmarks share."""

import argparse
from importlib.util import find_spec


def parser_for(command, doc):
    parser = argparse.ArgumentParser(
        command, description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=at_least(0), default=0, help="of the random problems")
    parser.add_argument("--batch", type=at_least(1), help="the most problems in a batch")
    parser.add_argument("--all-cores", action="store_true", help="do not pin to one CPU core")
    return parser


def add_time_limit(parser):
    parser.add_argument("--time-limit", type=at_least(1), default=60, help="seconds per process")


def at_least(least):
    def whole_number(text):
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return whole_number


def require(parser, package, purpose, extra):
    if find_spec(package) is None:
        parser.error(f"{purpose} needs {package}: pip install -e '.[{extra}]'")
