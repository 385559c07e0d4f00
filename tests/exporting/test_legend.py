from dataclasses import replace

import numpy as np
from gymnasium import spaces

from softq_torch.exporting.legend import legend_of
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec


def test_a_lists_columns_are_named_in_the_order_of_its_table():
    job = spaces.Dict(weight=spaces.Box(0, 9, (2,)), kind=spaces.Discrete(2, start=1))
    spec = ObservationSpec.from_space(spaces.Sequence(job))
    row = spec.leaves[0].pick(({"weight": np.float32([7, 8]), "kind": 2},))[0]
    names = legend_of(spec, ActionSpec(np.arange(2)))["obs"]
    wanted = {"weight[0]": 7, "weight[1]": 8, "kind=1": 0, "kind=2": 1, "real": 1}
    assert dict(zip(names, row.tolist(), strict=True)) == wanted


def test_words_are_listed_by_their_codes():
    spec = ObservationSpec.from_space(spaces.Discrete(2))
    leaf = replace(spec.leaves[0], words=("retail", "firm"))
    legend = legend_of(replace(spec, leaves=(leaf,)), ActionSpec(np.array(["wait", "call"])))
    assert legend["obs"][leaf.convert("Firm")] == "firm"
    assert legend["action"] == ["wait", "call"]
