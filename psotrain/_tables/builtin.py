"""The tables that need no file: XOR, and three that ship with scikit-learn."""

import numpy as np

from psotrain._tables.table import Table

BUILT_IN = ("xor", "iris", "wine", "digits")


def load_built_in(name: str) -> Table:
    if name == "xor":
        cells = np.array([[a, b, a ^ b] for a in (0, 1) for b in (0, 1)], dtype=object)
        return Table(["a", "b", "xor"], cells, np.arange(1, 5), exhaustive=True)

    from sklearn import datasets  # slow to import, and a file does not need it

    data = getattr(datasets, f"load_{name}")()
    labels = data.target_names[data.target]
    cells = np.column_stack([data.data.astype(object), labels.astype(object)])
    return Table([*data.feature_names, "class"], cells, np.arange(1, len(cells) + 1))
