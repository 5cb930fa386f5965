"""Fit the probes that find a photograph's subject, on ECSSD, the pets and the matting set."""

import sys
from pathlib import Path

from safetensors.torch import save_file

import gpuseg
from benchmarks import subjects
from gpuseg.backbones.backbone import identity_of

WEIGHTS = Path(gpuseg.__file__).parent / "pipelines/priors/weights/subject.safetensors"


def main(data: Path) -> None:
    backbone = gpuseg.Backbone()
    moments = [
        subjects.training_moments(name, subjects.scenes_of(data, name, backbone), backbone)
        for name in ("ecssd", "pets", "matting")
    ]
    probes = subjects.probes_from(sum(moments))
    WEIGHTS.parent.mkdir(exist_ok=True)
    save_file({identity_of(backbone).digest: probes.contiguous()}, WEIGHTS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
