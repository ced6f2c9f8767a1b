"""A y of several pictures or scans: each is screened and diagnosed as it would be alone."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mfoe._util.arrays import Array, fetch, is_complex, like, namespace
from mfoe.estimate.agreement import cap_noise_levels
from mfoe.estimate.channels import with_shared_edges
from mfoe.estimate.light import SceneLight
from mfoe.estimate.options import Options
from mfoe.estimate.parameters import LEAST_NOISE
from mfoe.estimate.screening import Measurements
from mfoe.estimate.weights import GREY_WEIGHTS
from mfoe.model.weights import shipped
from mfoe.noise.models import NoiseModel, White
from mfoe.noise.pieces import ByPiece, NoiseList, Piece, join_pieces
from mfoe.operators import Operator
from mfoe.solvers.problem import Problem

ALIKE = 1.3  # white levels within this factor of each other are as good as one


def pieces(op: Operator, channels: int) -> Iterator[tuple[Piece, Operator]]:
    """Yield where each picture or scan lies in y, and what took it."""
    takers = op._pieces()
    for channel in range(channels):
        begin = 0
        for taker in takers:
            shape, real = tuple(taker.measurement_shape), not taker.complex_measurements
            yield Piece(channel, begin, shape, real), taker
            begin += math.prod(shape)


def options_for_pieces(problem: Problem, options: Options) -> Options:
    """Keep lone pixels under a mere mix: they may be real, and they harm no neighbour."""
    assert problem.op is not None
    mere = problem.op._channels > 1 and len(problem.op._parts()) == 1 and not problem.op._members()
    return replace(options, outliers=False) if mere and options.outliers is None else options


def screen_pieces(problem: Problem, screen: Callable[[Problem], Measurements]) -> Measurements:
    """Screen each piece, and return all that is found in the joint problem's arrays."""
    assert problem.op is not None
    y, xp, real = problem.y, namespace(problem.y), namespace(problem.y).finfo(problem.y.dtype).dtype
    found, values, trust, sides = [], [], [], []
    for piece, op in pieces(problem.op, y.shape[0]):
        crop, grey = (slice(None),) * len(op.shape), shipped(GREY_WEIGHTS)
        alone = problem.cut(piece.of, op=op, whole=op, crop=crop, weights=grey, bounds=None)
        found.append(one := screen(alone))
        own, ones = one.problem, xp.ones_like(alone.y, dtype=real)
        trusted = ones * float(not one.void) if own.trust is None else own.trust
        values.append(own.y)
        if own.op is not op:  # gaps all over, which were given to a mask
            assert own.op is not None
            trusted = trusted * like(own.op.measured_entries(), ones)
            values[-1] = own.op._parts()[0].start(own.y)
        trust.append(trusted)
        sides.append(0 * ones if own.sides is None else own.sides)
    trusted, clipped = join_pieces(trust, y, real), join_pieces(sides, y, real)
    least, most = fetch(xp.min(trusted), xp.max(xp.abs(clipped)))
    trusted, clipped = trusted if least < 1 else None, clipped if most else None
    problem = replace(problem, y=join_pieces(values, y), trust=trusted, sides=clipped)
    void, outliers = all(one.void for one in found), sum(one.outliers for one in found)
    if void:
        problem = replace(problem, trust=None)
    return Measurements(problem, void=void, outliers=outliers, pieces=tuple(found))


def noise_of_pieces(
    measurements: Measurements,
    options: Options,
    find: Callable[[Measurements, Options], NoiseModel],
) -> NoiseModel | None:
    """Return the noise in the pieces, each as `find` has it; or None if it was given for all."""
    problem, given = measurements.problem, options.noise
    if problem.deviations is not None or isinstance(given, White | ByPiece):
        return None
    assert problem.op is not None
    places = [piece for piece, _ in pieces(problem.op, problem.y.shape[0])]
    stated = [given] * len(places)
    if isinstance(given, NoiseList):
        counts = [len(member._pieces()) or 1 for member in problem.op._members()]
        stated = [e for e, n in zip(given.entries, counts, strict=True) for _ in range(n)]
        stated *= problem.y.shape[0]
    models, levels, floors = [], [], []
    for one, said in zip(measurements.pieces, stated, strict=True):
        y, op = one.problem.y, one.problem.op
        assert op is not None
        # Alone, a scan is too little to test its operator on, and its coils stay unmixed.
        said = said or (None if op.measurement_kind() == "image" else "white")
        own = Options(noise=said, ndim=len(op.shape), spacing=options.spacing)
        models.append(White(0.0) if one.void else find(one, own))
        floors.append(LEAST_NOISE / 4 * _size(y) or 1.0)
        levels.append(max(models[-1].treat(y, False).level, floors[-1]))
    live = [not one.void for one in measurements.pieces]
    known = [model.typical for model, alive in zip(models, live, strict=True) if alive] or [0.0]
    alike = max(known) <= (1 if isinstance(given, NoiseList) else ALIKE) * min(known)
    if alike and all(type(model) is White for model in models):
        return White(math.hypot(*known) / math.sqrt(len(known)))
    guessed = [said in (None, "white") for said in stated]
    if any(guessed) and _is_redundant(problem):
        contrasts = np.where(guessed, floors, math.inf)
        limits = np.maximum(
            cap_noise_levels(problem, places, np.array(levels), contrasts), floors
        ).tolist()
        triples = zip(limits, levels, models, strict=True)
        models, levels = [White(new) if new < old else m for new, old, m in triples], limits
    # With this level, the weights leave the operator's gain as it is.
    xp, response = namespace(problem.y), abs(problem.response[None, :])
    powers = np.array(fetch(*(xp.sum(replace(p, channel=0).of(response) ** 2) for p in places)))
    level = math.sqrt(np.dot(live, powers) / np.dot(live, powers / np.square(levels)))
    return ByPiece(tuple(places), tuple(models), level, tuple(floors))


def _is_redundant(problem: Problem) -> bool:
    """Tell whether parts look at one image, so that they may have to agree."""
    assert problem.op is not None
    return any(len(member.shape) >= problem.ndim for member in problem.op._members())


def with_joint_prior(problem: Problem, found: Measurements) -> Problem:
    """Return a joint problem whose start weighs the parts, and whose prior suits the channels."""
    op, xp = problem.op, namespace(problem.y)
    if op is None or not (op._pieces() or op._channels > 1):
        return problem
    if problem.trust is not None and (members := op._members()):
        ends = np.cumsum([0, *(math.prod(member.measurement_shape) for member in members)]).tolist()
        means = (xp.mean(problem.trust[:, a:b]) for a, b in pairwise(ends))
        problem = replace(problem, op=op._with_member_weights(fetch(*means)))
    return _with_floor(with_shared_edges(problem), found)


def _with_floor(problem: Problem, found: Measurements) -> Problem:
    """Give blurred views the lowest of the floors that each would have alone."""
    assert problem.op is not None
    if problem.op._channels > 1 or len(problem.op._parts()) != 1 + len(problem.op._members()):
        return problem
    lights = []
    for one in found.pieces:
        if (light := SceneLight.of(one.problem)) is None:
            return problem
        lights.append(light)
    lowest = min(lights, key=lambda light: light.floor / light.psf.sum())
    return replace(lowest, points=all(light.points for light in lights)).applied(problem)


def in_pieces(op: Operator, find: Callable[..., Array | None], *arrays: Array) -> Array | None:
    """Return the marks that `find` gives each piece of some arrays and its operator, if any."""
    xp, places = namespace(*arrays), list(pieces(op, arrays[0].shape[0]))
    found = [find(*map(piece.of, arrays), taker) for piece, taker in places]
    if all(marks is None for marks in found):
        return None
    pairs = zip(found, places, strict=True)
    filled = [xp.zeros_like(p.of(arrays[0])) if m is None else m for m, (p, _) in pairs]
    return join_pieces(filled, arrays[0], xp.bool)


def _size(y: Array) -> float:
    return float(namespace(y).std(abs(y) if is_complex(y) else y))
