"""The forms that earlier formats' weights were trained in, so that they give the same answers."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from softq_torch.core.adaptive_scale import AdaptiveScale
from softq_torch.core.scale import Scaled
from softq_torch.core.value import Agent


class AgentOfFormat4(Agent):
    """It takes a trailing prior away after the scale's map, and not before."""

    def _scaled(self, rows: Tensor, log_prior: Tensor | None, absorbed: Tensor | None) -> Scaled:
        scaled = self.scale.advantages(rows, log_prior)
        shift = 0.0 if absorbed is None else self.tau * absorbed
        return scaled._replace(values=scaled.values - shift, linear=scaled.linear - shift)


class ScaleOfFormat3(AdaptiveScale):
    def _origin_of_tails(self, outputs: Tensor, log_prior: Tensor | None) -> Tensor:
        return outputs.new_zeros(())


def classes_of(blueprint: Mapping[str, Any]) -> tuple[type[Agent], type[AdaptiveScale]]:
    return (
        Agent if blueprint["absorbs_before_tails"] else AgentOfFormat4,
        AdaptiveScale if blueprint["tails_from_best"] else ScaleOfFormat3,
    )
