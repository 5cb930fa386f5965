"""`Identity`: by what a saved model knows the backbone that it was learned with."""

import hashlib
import re
from typing import NamedTuple

from torch import nn

# About how many values of each weight tensor are digested. Saved models rely on both numbers.
_VALUES_PER_TENSOR = 256
_DIGEST_LENGTH = 12
_END_OF_DESCRIPTION = re.compile(r"tokens=(?P<tokens>\d+), weights (?P<digest>\w+)\)$")


class Identity(NamedTuple):
    """What decides a backbone's features. Its name does not, since a folder may have any."""

    tokens: int
    digest: str

    def describe(self, name: str) -> str:
        """The text that saved models and job records hold."""
        return f"Backbone({name!r}, tokens={self.tokens}, weights {self.digest})"

    @classmethod
    def parse(cls, description: str) -> "Identity | None":
        """From what `describe` wrote. Any other text gives None."""
        found = _END_OF_DESCRIPTION.search(description)
        if found is None:
            return None
        return cls(int(found["tokens"]), found["digest"])


def weights_digest(network: nn.Module, salt: str = "") -> str:
    """Of `salt` and a sample of the weights, since all of them would take long to read."""
    digest = hashlib.sha256(salt.encode())
    for weight in network.state_dict().values():
        stride = weight.numel() // _VALUES_PER_TENSOR + 1
        digest.update(weight.detach().flatten()[::stride].float().cpu().numpy().tobytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]
