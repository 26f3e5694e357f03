"""Figures of merit for images, regions, noise realisations and segmentations."""

from torchrecon.metrics.ensemble import background_noise, ensemble_bias, ensemble_deviation
from torchrecon.metrics.image import (
    mean_absolute_error,
    mean_absolute_relative_error,
    mean_error,
    mean_squared_error,
    psnr,
    relative_l2_error,
    relative_rmse,
)
from torchrecon.metrics.overlap import dice, label_error, match_labels
from torchrecon.metrics.regions import (
    contrast,
    contrast_recovery,
    contrast_to_noise,
    curve_error,
    line_profile,
    region_curves,
    relative_region_variance,
)
from torchrecon.metrics.similarity import ssim
from torchrecon.metrics.without_truth import compare_methods, estimate_uncertainty

__all__ = [
    "background_noise",
    "compare_methods",
    "contrast",
    "contrast_recovery",
    "contrast_to_noise",
    "curve_error",
    "dice",
    "ensemble_bias",
    "ensemble_deviation",
    "estimate_uncertainty",
    "label_error",
    "line_profile",
    "match_labels",
    "mean_absolute_error",
    "mean_absolute_relative_error",
    "mean_error",
    "mean_squared_error",
    "psnr",
    "region_curves",
    "relative_l2_error",
    "relative_region_variance",
    "relative_rmse",
    "ssim",
]
