"""What the plan found out about an env, for those who make its copies and score them."""

from typing import NamedTuple

from softq_torch.spaces.observations import Specs


class GameKind(NamedTuple):
    kind: str  # team, rivals or independent
    hides_something: bool  # from an agent, that a rival knows or is choosing
    is_sure: bool  # of the kind


class EnvFacts(NamedTuple):
    specs: Specs  # the spaces, where the masks come from, and the dtypes that the values need
    name: str
    notices: list[str]
    seed: int
    checksum: int  # of the steps that were played with that seed
    lists_dynamics: bool
    is_stock: bool  # of a suite whose episodes are known to depend on their seeds alone
    replays: bool  # the same seed and actions gave the same steps again
    keeps_state: bool  # and yet its attributes were not the same afterwards
    may_have_clock: bool  # some entry of the observation moved by one amount at every step
    widened: list[str]  # the parts whose values do not fit their spaces' dtypes
    game: GameKind | None
    action_names: tuple[str, ...] = ()
    observation_names: tuple[str, ...] = ()
    has_goals: bool = False  # in Gymnasium-Robotics' form
    is_of_tuples: bool = False  # a Gymnasium env that is a game
    shares_state: bool = False  # with other copies in its process
