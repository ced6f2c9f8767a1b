"""Units and orders that a file does not state."""

import numpy as np
import pytest

from mfoe.cli.parser import build_parser
from mfoe.operators import FanBeam, ParallelBeam
from tests.operators.cases.mri import error, explicit_dft, head, spokes
from tests.test_ct import body

TRUTH = np.roll(np.pad(body(24), 6), (3, -2), (0, 1))
GOLDEN = np.pi * (3 - np.sqrt(5)) * np.arange(60)


def task_of(radians, options="", op=ParallelBeam, **geometry):
    y = op(TRUTH.shape, radians % (2 * np.pi), 48, **geometry).forward(TRUTH)
    np.save("y.npy", y + np.random.default_rng(0).normal(0, 0.005 * y.max(), y.shape))
    args = build_parser().parse_args(f"ct y.npy x.npy --center 23.5 --noise 1 {options}".split())
    return args.reader(args)(args.input)


@pytest.mark.parametrize("unit", [1, 180 / np.pi])
@pytest.mark.parametrize(
    "radians", [GOLDEN, *(np.linspace(0, end, 60) for end in (1.5, np.pi, 4, 2 * np.pi, 12))]
)
def test_the_unit_of_angles_is_told_from_the_views(run, radians, unit):
    np.savetxt("a.txt", radians * unit)
    found = task_of(radians, "--angles a.txt").op.angles
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * radians), atol=1e-6)


def test_a_few_degrees_are_not_taken_for_radians(run):
    np.savetxt("a.txt", degrees := np.linspace(-6, 6, 25))
    with pytest.raises(ValueError, match="give --angle-unit"):
        task_of(np.deg2rad(degrees), "--angles a.txt")


@pytest.mark.parametrize("turns", [0.5, 1])
def test_views_without_angles_tell_half_a_turn_from_a_whole(run, turns):
    radians = 2 * np.pi * turns * np.arange(60) / 60
    np.testing.assert_allclose(task_of(radians).op.angles, radians, atol=1e-9)


@pytest.mark.parametrize("turns", [0.6, 1])
def test_a_fan_without_angles_is_doubted_unless_it_comes_full_circle(run, capsys, turns):
    radians = 2 * np.pi * turns * np.arange(120) / 120
    options = "--source-to-axis 80 --source-to-detector 160 --pitch 2 --width 48"
    task_of(radians, options, FanBeam, source_to_axis=80, source_to_detector=160, spacing=2)
    assert ("may be no full turn" in capsys.readouterr().err) == (turns < 1)


def test_only_what_was_guessed_of_the_angles_is_suspected(run):
    np.savetxt("a.txt", radians := np.linspace(0, 3, 40))
    assert "not 4.5 degrees apart" in task_of(radians).guesses[0]
    assert "not in radians" in task_of(radians, "--angles a.txt").guesses[0]
    assert not task_of(radians, "--angles a.txt --angle-unit radians").guesses


def test_the_order_of_a_trajectory_is_tested_against_the_samples(run):
    x, points = head(16), spokes(32, 32)
    np.save("y.npy", explicit_dft(x[None], points))
    line = "mri y.npy x.npy --trajectory k.npy --shape 16 16 --noise 0.002 --max-iter 10 --force"
    np.save("k.npy", points.swapaxes(0, 1))
    assert "only if transposed" in run(line)
    assert error(np.load("x.npy"), x) < 0.15
    np.save("k.npy", np.roll(points, 16, axis=1))
    assert "not near the centre" in run(line)
    np.save("k.npy", points * 1.9)
    printed = run(line.replace("16 16", "8 8").replace("--max-iter 10", ""))
    assert "; or the trajectory is not in half cycles a pixel, which was guessed" in printed


def test_a_shape_in_the_wrong_order_is_refused(run):
    points = spokes(20, 32)
    np.save("y.npy", explicit_dft(head(32)[None, :, 4:28], points))
    np.save("k.npy", points * (32, 24))
    assert "backwards" in run("mri y.npy x.npy --trajectory k.npy --shape 24 32", 1)
