"""Argument types, and errors of one line."""

import argparse
from typing import NoReturn

DTYPES = ("float64", "float32")
_LARGEST = 10**13


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def count(text: str) -> int:
    """Also reads 1e6."""
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if not (1 <= number <= _LARGEST and number.is_integer()):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to {_LARGEST:.0e}, such as 1e6; got {text!r}")
    return int(number)
