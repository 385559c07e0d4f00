"""Warnings for the guesses that no reading makes safe."""

from collections.abc import Iterator

from softq_torch.config.schema import Config
from softq_torch.envs.facts import EnvFacts
from softq_torch.spaces.observations import ObservationSpec

_KINDS = {
    "team": "a team, and scores the sum of their returns",
    "rivals": "rivals, and scores one seat at a time",
}


def doubts_about(config: Config, env: EnvFacts, spec: ObservationSpec) -> Iterator[str]:
    if env.game and not env.game.is_sure and not config.game.opponent:
        yield (
            "Random games do not show whether the agents are a team or rivals. The run takes them "
            f"for {_KINDS[env.game.kind]}. Say which with game.kind=team, rivals or independent."
        )
    is_a_list = spec.numbered and spec.groups()[spec.numbered].holds
    if is_a_list and not spec.mask_source and config.env.actions_pick_rows == "auto":
        yield (
            f"The run guesses that action i picks row i of '{spec.numbered}', and so never takes "
            "an action past its last row. Confirm that with env.actions_pick_rows=true, or set it "
            "to false if the actions mean something else."
        )
