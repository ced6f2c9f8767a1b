"""From the estimator's analysis of an image to the simplest noise model that fits it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfoe._util.arrays import Array, Host, is_complex, like, namespace, to_host
from mfoe.estimate.analysis import NoiseAnalysis
from mfoe.model.estimator.features import CORE, MOST_CELLS
from mfoe.noise import rician
from mfoe.noise.blocks import FEWEST, FINE, Blocks, noisy_blocks, second_differences
from mfoe.noise.correlated import Correlated
from mfoe.noise.models import NoiseModel, White
from mfoe.noise.offsets import LineOffsets
from mfoe.noise.poisson import Photon
from mfoe.noise.rician import Rician
from mfoe.noise.speckle import Speckle
from mfoe.noise.uneven import ByChannel, Deviations, Varying

SAME_LEVEL_RATIO = 1.3  # levels within this factor of each other are as good as one
# The best level for the camera's weights is this factor times a power of the noise's, both over the
# range. Fitted to 37 validation photographs, whose own best levels it misses by 0.2 dB.
CAMERA_FACTOR, CAMERA_POWER = 0.53, 0.6
# The correlation of the channels' detail. Colour weights gain 2 dB on training photographs down to
# 0.31, and lose 0.4 to 4 dB on stains and on unrelated pictures, which have up to 0.23.
LEAST_CHANNEL_CORRELATION = 0.27
# With fewer, Anscombe's transform leaves less than its usual noise, and more strength loses up to
# 2 dB on simulated counts.
FEW_PHOTONS = 10
LEAST_SHARE = 0.5  # of the fine detail's deviation. Fainter noise is checked in flat blocks.
# Their power in this band, over that in the finest, is up to `FLAT` under white noise. The level
# falls by a power of the rest. The worst training crop loses 1.7 dB with 0.3, and 0.8 with 0.7.
MIDDLE, FLAT, FALL, FLAT_BLOCKS = (0.25, FINE[0]), 1.2, 0.75, 8000
LEAST_BLOCKS = 64  # blocks. With fewer, chance tilts the spectrum of plain noise.
STEEPEST = 1 / 3  # that of grass. A spectrum that falls faster has ended below the finest band.
MOST_CONTRAST = 1.5  # of speckle. One look has 1, and a rough scene adds to that.
AIR, LEAST_AIR = 1.6, 0.1  # a magnitude's brightness over the level, and a share of the cells


def select_model(
    analysis: NoiseAnalysis, y: Array, denoising: bool, sharp: bool = False
) -> NoiseModel:
    """Return the noise model for planes that share their noise.

    In a `sharp` image, texture may pass for noise, so a doubtful level is lowered.
    """
    if analysis.has("noiseless") or analysis.deviation == 0:
        return White(0.0)
    model = _pixel_model(analysis, y, denoising, denoising or sharp)
    rows, columns = analysis.lines
    return LineOffsets(model, rows, columns) if (rows or columns) and not is_complex(y) else model


def _pixel_model(analysis: NoiseAnalysis, y: Array, denoising: bool, sharp: bool) -> NoiseModel:
    law, correlated, strength = analysis.law, analysis.has("correlated"), analysis.strength
    safety_factor = analysis.safety_factor if sharp else 1.0
    if sharp and analysis.may_include_texture:
        plain = law in ("even", "field") and analysis.mean("rician") <= 0
        lined = analysis.has("row offsets") or analysis.has("column offsets")  # which is no texture
        faint = analysis.deviation < LEAST_SHARE * analysis.detail and not lined
        if (plain or analysis.correlation_unproven) and (faint or safety_factor < 1):
            return White(safety_factor * min(analysis.deviation, white_noise_bound(y)))
    if not is_complex(y):
        if denoising and law == "speckle" and analysis.line(0.5)[0] > 0:
            return fit_speckle(analysis)
        if law in ("photon", "speckle") and (line := analysis.line(1))[0] > 0:
            return _with_photon_strength(
                Photon(*line, float(namespace(y).mean(y))), analysis, safety_factor
            )
        if denoising and law == "field":
            level = analysis.deviation
            return Varying(level, strength, correlated, analysis.field(level))
        if denoising and analysis.mean("rician") > 0 and analysis.least >= 0:
            return fit_rician(analysis)
    # Correlation that calls for no higher level is not worth a model of its own.
    if not correlated or strength <= 1:
        return White(analysis.deviation)
    # An operator's rule is for the noise's power, with no allowance for the scene.
    return Correlated(
        analysis.deviation * (strength if denoising else correlation_factor(analysis))
    )


def white_noise_bound(y: Array) -> float:
    """Return an upper bound on the deviation of white noise, from the flattest blocks.

    If their spectrum still falls with frequency, they have texture, and the bound is lowered. A
    volume's second differences along z give a bound too, since the texture that slices share
    cancels there.
    """
    if y.ndim < 4 or y.shape[1] < 3:
        return _flat_block_bound(y)
    return max(_flat_block_bound(y), _flat_block_bound(second_differences(y)))


def _flat_block_bound(y: Array) -> float:
    blocks = noisy_blocks(planes := real_planes(y), Blocks.of(planes, most=FLAT_BLOCKS))
    fewest = min(
        FEWEST, max(len(blocks) // 4, LEAST_BLOCKS)
    )  # which leaves out an edge across the image
    finest, middle = (blocks.flat_power(band, fewest) for band in (FINE, MIDDLE))
    return math.sqrt(finest) * min(max(FLAT * finest / (middle or math.inf), STEEPEST), 1) ** FALL


def real_planes(y: Array) -> Array:
    """Return a real image as it is, and a complex one's two parts."""
    xp = namespace(y)
    return xp.stack([xp.real(y), xp.imag(y)]) if is_complex(y) else y


def correlation_factor(analysis: NoiseAnalysis) -> float:
    """Return by how much correlation raises the noise's level where an image has its detail."""
    return math.exp(max(analysis.mean("middle"), 0) / 2) if analysis.has("correlated") else 1.0


def _with_photon_strength(model: Photon, analysis: NoiseAnalysis, safety_factor: float) -> Photon:
    correlated, variance = analysis.has("correlated"), model.typical**2
    share = 1 if correlated else variance / (variance + FEW_PHOTONS * model.gain**2 or 1)
    return replace(model, strength=safety_factor * analysis.strength**share, correlated=correlated)


def fit_speckle(analysis: NoiseAnalysis) -> Speckle:
    """Fit multiplicative noise."""
    contrast, intercept = analysis.line(0.5)
    origin = -intercept / contrast if contrast else -math.inf
    if origin > analysis.least:  # the line has to start below all values, at the same mean level
        xp, (brightness, _, weights) = namespace(analysis.cells), analysis.over_cells()
        power = float(xp.sum(weights * (brightness - analysis.least) ** 2) / xp.sum(weights))
        origin, contrast = analysis.least, analysis.deviation / (math.sqrt(power) or math.inf)
    strength, correlated = analysis.strength, analysis.has("correlated")
    return Speckle(analysis.deviation, min(contrast, MOST_CONTRAST), origin, strength, correlated)


def fit_rician(analysis: NoiseAnalysis) -> Rician:
    """Fit Rician noise."""
    xp, (brightness, deviations, weights) = namespace(analysis.cells), analysis.over_cells()
    level = analysis.deviation
    # Near the floor, a magnitude varies less than its two parts do.
    for _ in range(4 if level else 0):
        squares = (deviations / level) ** 2 / rician.variance(brightness / level)
        level *= math.sqrt(float(xp.sum(weights * squares) / xp.sum(weights)))
    # Where there is air, its brightness tells the level better, and that is what must come off.
    air = xp.sort(brightness[(brightness < AIR * level) & (weights > 0)])
    if air.shape[0] > LEAST_AIR * brightness.shape[0]:
        level = max(level, float(air[air.shape[0] // 2]) / math.sqrt(rician.FLOOR))
    return Rician(level, correlation_factor(analysis), analysis.has("correlated"))


def is_colour(analysis: NoiseAnalysis, y: Array) -> bool:
    """Tell red, green and blue from three stains: colours correlate in their edges or noise."""
    if min(analysis.cells.shape[2:]) == 1:
        return True
    noise = np.array([part.deviation / (CORE * part.span) for part in analysis.channels(3)])
    if _channel_correlation(analysis.cells[:, 0, :, :], noise) > LEAST_CHANNEL_CORRELATION:
        return True
    rows = y[..., :: max(y.shape[-2] // MOST_CELLS, 1), :]
    return not is_complex(y) and _channel_correlation(rows, 0 * noise) > LEAST_CHANNEL_CORRELATION


def _channel_correlation(planes: Array, noise: Host) -> float:
    """Return the mean correlation of three channels' horizontal differences.

    The part that `noise` explains counts as correlated.
    """
    xp = namespace(planes)
    steps = xp.reshape(xp.astype(planes[..., 1:] - planes[..., :-1], xp.float64), (3, -1))
    products = to_host(steps @ steps.mT) / steps.shape[1]
    sizes = np.sqrt(np.diag(products))
    noise = np.minimum(math.sqrt(2) * noise, sizes)
    shared = (products + np.outer(noise, noise)) / (np.outer(sizes, sizes) + 1e-300)
    return float(shared[np.triu_indices(3, 1)].mean())


def colour_model(analysis: NoiseAnalysis, y: Array, denoising: bool) -> NoiseModel:
    """Return the model for channels that the weights span, and which must keep their scale."""
    if (
        y.shape[0] == 3
        and denoising
        and analysis.has("correlated")
        and not analysis.has("noiseless")
    ):
        relative = correlation_factor(analysis) * analysis.deviation / analysis.span
        return Correlated(CAMERA_FACTOR * relative**CAMERA_POWER * analysis.span, camera=True)
    return select_model(analysis, y, denoising)


def combine_channels(models: Sequence[NoiseModel], y: Array, joint: bool) -> NoiseModel:
    """Return one model for channels that were each given their own.

    With `joint` weights, the channels must keep their scale.
    """
    levels = [model.typical for model in models]
    if len(models) == 1:
        return models[0]
    if not (live := [level for level in levels if level > 0]):
        return White(0.0)
    if max(live) <= SAME_LEVEL_RATIO * min(live) and (
        joint or all(type(m) is White for m in models)
    ):
        return White(math.hypot(*live) / math.sqrt(len(live)))
    if joint:
        values = like(
            [level or min(live) for level in levels], y, namespace(y).finfo(y.dtype).dtype
        )
        return Deviations(values[(slice(None), *(None,) * (y.ndim - 1))])
    return ByChannel(tuple(model if model.typical else White(min(live)) for model in models))
