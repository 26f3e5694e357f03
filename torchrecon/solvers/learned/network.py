"""A small U-Net that corrects the components of an image."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from torchrecon.solvers.learned.evidence import FIGURES, MAPS
from torchrecon.solvers.learned.subspace import COMPONENTS

_WIDTHS = 24, 48, 64
_CONTEXT = 48
_COARSEST = 2 ** (len(_WIDTHS) - 1)
# The outputs weight this many of the input's images, and add one of their own.
_GATED = 4
_LARGEST_INPUT = 8.0


class Network(nn.Module):
    """`(batch, slices, rows, cols, MAPS)` and `(batch, FIGURES)` to `(..., COMPONENTS)`.

    It works at full, half and quarter resolution, in three dimensions if there are slices. The
    figures scale and shift the channels of each layer. Channels lie last, where a CPU is fastest.
    """

    def __init__(self) -> None:
        super().__init__()
        self.context = nn.Sequential(nn.Linear(FIGURES, _CONTEXT), nn.SiLU())
        self.first = nn.Linear(MAPS, _WIDTHS[0])
        self.levels = nn.ModuleList(nn.ModuleList(map(_Layer, [width] * 3)) for width in _WIDTHS)
        self.down = nn.ModuleList(nn.Linear(4 * a, b) for a, b in pairwise(_WIDTHS))
        self.up = nn.ModuleList(nn.Linear(b, 4 * a) for a, b in pairwise(_WIDTHS))
        self.last = nn.Linear(_WIDTHS[0], (_GATED + 1) * COMPONENTS)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, maps: Tensor, figures: Tensor) -> Tensor:
        slices, rows, cols = maps.shape[1:4]
        margins = 0, -cols % _COARSEST, 0, -rows % _COARSEST, 0, -slices % _COARSEST * (slices > 1)
        bounded = maps / (1 + maps.abs() / _LARGEST_INPUT)
        bounded = pad(bounded, (0, 0, *margins)) if any(margins) else bounded
        features = self._level(0, self.first(bounded), self.context(figures))
        outputs = self.last(features[:, :slices, :rows, :cols])
        gates, own = outputs.split([_GATED * COMPONENTS, COMPONENTS], -1)
        return own + sum((gates * maps[..., : _GATED * COMPONENTS]).split(COMPONENTS, -1))

    def _level(self, depth: int, x: Tensor, context: Tensor) -> Tensor:
        first, *others = self.levels[depth].children()
        x = first(x, context)
        if depth < len(self.down):
            batch, slices, rows, cols, width = x.shape
            cells = x.view(batch, -1, min(slices, 2), rows // 2, 2, cols // 2, 2 * width)
            coarse = self.down[depth](cells.mean(2).transpose(3, 4).flatten(-2))
            coarse = self.up[depth](self._level(depth + 1, coarse, context))
            x = (cells + coarse.unflatten(-1, (2, -1)).transpose(3, 4)[:, :, None]).reshape(x.shape)
        for layer in others:
            x = layer(x, context)
        return x


class _Layer(nn.Module):
    """A residual pair of convolutions: one within the slices, and one across them."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.within = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.across = nn.Conv2d(width, width, (3, 1), padding=(1, 0), bias=False)
        self.modulation = nn.Linear(_CONTEXT, 2 * width)
        nn.init.normal_(self.within.weight, std=1 / math.sqrt(9 * width))

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        gain, shift = self.modulation(context)[:, None, None, None].chunk(2, -1)
        y = _convolved(self.within, x.flatten(0, 1)).reshape(x.shape)
        y = silu(torch.addcmul(shift, y, 1 + gain))
        if x.shape[1] == 1:
            return x + linear(y, self.across.weight.sum((2, 3)))
        return x + _convolved(self.across, y.flatten(2, 3)).reshape(x.shape)


def _convolved(convolution: nn.Module, planes: Tensor) -> Tensor:
    return convolution(planes.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
