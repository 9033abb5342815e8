"""Fits a softmax classifier to handwritten digits by torch autodiff, and checks it against scikit-learn."""

import argparse
import sys
from typing import Any

import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import cbbgpu


def scores(parameters: Any, pixels: Any) -> Any:
    """One column per digit; the last row holds the intercepts."""
    return pixels @ parameters[:-1] + parameters[-1]


def loss(parameters: Any, pixels: Any, digits: Any) -> Any:
    misfit = torch.nn.functional.cross_entropy(scores(parameters, pixels), digits, reduction="sum")
    return misfit + 0.5 * parameters[:-1].square().sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu (the default) or cuda")
    device = parser.parse_args().device
    pixels, digits = load_digits(return_X_y=True)
    train, test, train_digits, test_digits = train_test_split(pixels / 16, digits, random_state=0)

    start = torch.zeros(65, 10, dtype=torch.float64, device=device)
    result = cbbgpu.minimize(
        loss, start, (torch.tensor(train, device=device), torch.tensor(train_digits, device=device))
    )
    ours = scores(result.x, torch.tensor(test, device=device)).softmax(dim=1).cpu().numpy()

    peer = LogisticRegression(C=1.0, solver="newton-cg", tol=1e-12).fit(train, train_digits)
    gap = abs(ours - peer.predict_proba(test)).max()
    print(result)
    print(f"Test accuracy: {(ours.argmax(axis=1) == test_digits).mean():.4f}", end="")
    print(f"; scikit-learn's: {peer.score(test, test_digits):.4f}")
    print(f"Largest difference in a probability: {gap:.1e}")
    if not (result.success and gap < 1e-5):
        sys.exit("The two models differ.")


if __name__ == "__main__":
    main()
