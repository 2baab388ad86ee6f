"""Cut scikit-learn's digits into ./shards, for learn.py: a file for each node, and a test set.

    pip install scikit-learn
    python examples/shards.py [NODE ...]

The 1,797 images are from E. Alpaydin and C. Kaynak, "Optical Recognition of Handwritten Digits",
UCI Machine Learning Repository, 1998.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

TEST_IMAGES = 397
USUAL_NODES = ["alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta"]

if __name__ == "__main__":
    names, (images, digits) = sys.argv[1:] or USUAL_NODES, load_digits(return_X_y=True)
    test, rest = np.split(np.random.default_rng(0).permutation(len(digits)), [TEST_IMAGES])
    Path("shards").mkdir(exist_ok=True)
    for name, rows in zip(["test", *names], [test, *np.array_split(rest, len(names))], strict=True):
        np.savez(f"shards/{name}.npz", x=images[rows] / 16 - 0.3, y=digits[rows])
