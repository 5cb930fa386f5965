"""`python -m benchmarks.ablation DATA PIPELINE...` prints the rows of those pipelines alone."""

import sys
from pathlib import Path

from benchmarks.ablation import table_of

print(table_of(sys.argv[2:], Path(sys.argv[1])))
