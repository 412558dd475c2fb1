"""Write screen.csv, a simulated knock-out screen of 20 genes, and its true screen_edges.csv.

Run it from the repository's root, as ``python -m examples.make_screen``.
"""

from pathlib import Path

import numpy as np
import pandas

from experiments.benchmarks import gene_networks

GENES = np.array([f"g{j + 1}" for j in range(20)])

if __name__ == "__main__":
    rng, folder = np.random.default_rng(0), Path(__file__).parent
    network = gene_networks.network(rng, len(GENES))
    rows = gene_networks.measured(rng, network, [[], *([j] for j in range(len(GENES)))])
    labels = pandas.Index(["wild type", *GENES], name="knocked_out")
    pandas.DataFrame(rows.round(3), labels, GENES).to_csv(folder / "screen.csv")
    causes, effects = np.nonzero(network.edges.T)
    edges = pandas.DataFrame({"cause": GENES[causes], "effect": GENES[effects]})
    edges.to_csv(folder / "screen_edges.csv", index=False)
