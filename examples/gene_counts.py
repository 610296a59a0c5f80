"""Test all 14,599 genes of the pasilla experiment at once (Brooks et al. 2011).

GPUKIT_DATA=FOLDER python examples/gene_counts.py [REPLICATES]
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from gpukit.glm import all_pairs, library_sizes, simultaneous_test

if not os.environ.get("GPUKIT_DATA"):
    sys.exit("Set GPUKIT_DATA to the folder that has tables/pasilla_counts.csv")
folder = Path(os.environ["GPUKIT_DATA"]) / "tables"
counts = pd.read_csv(folder / "pasilla_counts.csv", index_col="gene_id")
samples = pd.read_csv(folder / "pasilla_samples.csv", index_col="sample")

test = simultaneous_test(
    counts,
    "~ condition + type",  # single-read and paired-end libraries differ
    data=samples,
    contrasts=all_pairs("condition", control="untreated"),
    offset=np.log(library_sizes(counts, method="median-ratio")),
    method="negative-binomial",  # these counts vary far more than Poisson ones
    min_dispersion=1,
    replicates=int(sys.argv[1]) if len(sys.argv) > 1 else 1000,
)
print(test.summary())
test.plot().savefig("pasilla.png")
