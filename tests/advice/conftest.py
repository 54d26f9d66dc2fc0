"""Each test here meets a message, does what it says, and checks the answer against one that is worked out apart."""

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def cohort():
    """Simulated patients with every outcome, and two decisions. `w` is a surrogate of `y`."""
    rng, size = np.random.default_rng(0), 300
    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=["x", "z", "y", "y2"])
    data[["a", "a2", "flag"]] = rng.integers(2, size=(size, 3))
    data["grade"], data["k"] = rng.choice(["low", "mid", "high"], size), rng.integers(3, size=size)
    data["y"] += data.x * data.a + data.k
    data["y2"] += data.y * data.a2
    death, seen = rng.exponential(10 + 5 * data.a), rng.uniform(2, 30, size)
    return data.assign(w=data.y + rng.normal(size=size), time=np.minimum(death, seen), dead=(death < seen) * 1)
