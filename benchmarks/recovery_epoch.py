"""One epoch of the recovery method beside the dense transcription of the paper: python benchmarks/recovery_epoch.py"""

import statistics
import sys
import timeit
from pathlib import Path

from gpgraph import ConservedGraphGP
from gpgraph.experiments.fractures import network
from gpgraph.experiments.timing import epoch_seconds

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import transcription

model = ConservedGraphGP.from_snapshots(network().observe(slice(10)), method="recovery")
dense = statistics.median(timeit.repeat(lambda: transcription.for_model(model)[0].backward(), number=1, repeat=5))
ours = epoch_seconds(model, repeats=25)
print(f"transcription {1e3 * dense:.0f} ms, gpgraph {1e3 * ours:.1f} ms: {dense / ours:.0f} times as fast")
