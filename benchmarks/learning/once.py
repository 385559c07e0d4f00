"""One run, evaluated at its end. It also runs on the release's product.

python -m benchmarks.learning.once CartPole-v1 seed=1 total_steps=20000
"""

import json
import logging
import sys
from tempfile import TemporaryDirectory

import softq_torch

if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder:
        overrides = [*sys.argv[2:], "eval.every_steps=0", f"hydra.run.dir={folder}"]
        print(json.dumps(softq_torch.fit(sys.argv[1], overrides)[1]))
