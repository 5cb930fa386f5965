"""Fit the numbers of `instances`, one at a time: `python -m benchmarks.fit.instances DATA`.

Only the pictures of `nuclei` at even places are used, each as it is and after one change.
"""

import sys
from pathlib import Path

from benchmarks import instances
from gpuseg.pipelines.instances import defaults

# Each number, and the factor by which it is tried higher and lower.
STEPS = {
    "OTSU_SHARE": 1.3, "ROOT_OFFSET": 3, "EDGE_SHARE": 1.15, "LEAST_DEPTH": 1.5, "LEAST_AREA": 1.5,
    "NOISY": 1.7, "LARGEST_HOLE": 3,
    "PEAK_REACH": 1.4, "OUTLINE_BLUR": 1.5, "PEAK_BLUR": 1.5, "BACKGROUND_REACH": 1.5,
    "BRIGHTNESS_WEIGHT": 1.6, "BRIGHTNESS_BLUR": 1.4, "DISTANCE_BLUR": 1.5, "LEAST_SIGNIFICANCE": 1.4,
}  # fmt: skip
# A smaller gain is chance.
_LEAST_GAIN = 0.002


def main(data: Path) -> None:
    clean = instances.nuclei(data)[::2]
    changes = [instances.uneven, instances.dim, instances.noisy, instances.CHANGES["JPEG 75"]]
    scenes = clean + [changes[seed % 4](*scene, seed) for seed, scene in enumerate(clean)]
    best = instances.mean_f1(instances.ours, scenes)
    for name, step in STEPS.items():
        for factor in (step, 1 / step):
            start = value = getattr(defaults, name)
            while True:
                setattr(defaults, name, value * factor)
                score = instances.mean_f1(instances.ours, scenes)
                if score < best + _LEAST_GAIN:
                    break
                best, value = score, value * factor
            setattr(defaults, name, value)
            if value != start:
                break
        print(f"{name} = {value:.3g}  # {best:.4f}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
