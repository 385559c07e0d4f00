"""One run, evaluated at its end. It also runs on the release's product.

python -m benchmarks.learning.once CartPole-v1 seed=1 total_steps=20000

With --paired, the score is that on the episodes which a rule plays.
"""

import json
import logging
import sys
from tempfile import TemporaryDirectory

import softq_torch
from benchmarks.learning.applied_envs import rule_return

if __name__ == "__main__":
    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    with TemporaryDirectory() as folder:
        given = [argument for argument in sys.argv[2:] if argument != "--paired"]
        overrides = [*given, "eval.every_steps=0", f"hydra.run.dir={folder}"]
        policy, result = softq_torch.fit(sys.argv[1], overrides)
        if "--paired" in sys.argv:
            last = result["evals"][-1]
            last["mean"] = rule_return(
                sys.argv[1], lambda x, _: policy.act(x), result["final_eval"]["episodes"]
            )
        print(json.dumps(result))
