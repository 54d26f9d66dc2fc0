"""Time the tree search on 10,000 simulated rows. A path as the argument gets the scores, for other software."""

import sys
import time

import numpy as np
import pandas as pd

from ssdtr.rules.tree.nodes import in_columns, leaf_arms, learn_features
from ssdtr.rules.tree.search import best_tree, tabulate

ROWS, DEPTH = 10_000, 2

rng = np.random.default_rng(0)
x = np.column_stack([rng.normal(size=(ROWS, 8)), rng.integers(5, size=ROWS), rng.integers(2, size=ROWS)]).T
gains = [0 * x[0], 0.6 * x[0] + 0.2 * x[9], 0.6 * x[1] - 0.1 * (x[8] - 2)]
scores = rng.normal(size=(ROWS, 3)).T + gains
columns = {f"x{at}": values for at, values in enumerate(x, 1)}

start = time.process_time()
features = learn_features(columns)
bins, codes = [own.bins for own in features], [own.codes(columns[own.column]) for own in features]
tree = in_columns(best_tree(bins, tabulate(bins, codes, scores, np.ones(ROWS), DEPTH), DEPTH, least=1), features)
seconds = time.process_time() - start
print(f"Mean reward {scores[leaf_arms(tree, columns), np.arange(ROWS)].mean():.5f}, in {seconds:.2f} s")
for path in sys.argv[1:]:
    pd.DataFrame({**columns, **{f"arm{at}": own for at, own in enumerate(scores)}}).to_csv(path, index=False)
