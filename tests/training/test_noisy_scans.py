import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch

import mfoe
from mfoe.operators import MRI, NonCartesianMRI, ParallelBeam, column_mask
from training import Recipe, checkpoint
from training.fit import main
from training.noisy.scans import ScanTrainer, prepare
from training.noisy.scans_examples import band
from training.noisy.scans_passes import View
from training.noisy.scans_reading import read_slices

SHAPE, NOISE = (32, 40), 0.01
MASK = column_mask(SHAPE, 2, 0.25)
ANGLES = np.arange(15) * 12.0


@pytest.fixture
def weights(random_weights, with_guide):
    return with_guide(random_weights(groups=2, members=2, size=3), 0.5)


def recipe(**changes):
    return Recipe.load("noisy-scans", **{"steps": 4, "patch": 12, "max_iter": 4, **changes})


def head(shape=SHAPE):
    rows, columns = np.ix_(*(np.linspace(-1, 1, side) for side in shape))
    picture = skimage.data.camera()[60::6, 150::6][: shape[0], : shape[1]] / 255
    return (0.3 + picture) * (np.hypot(rows, columns) < 0.8)


def noisy(y):
    parts = np.random.default_rng(1).normal(0, NOISE, (2, *y.shape))
    if np.iscomplexobj(y):
        return (y + parts[0] + 1j * parts[1]).astype(np.complex64)
    return (y + parts[0]).astype(np.float32)


def coils(shape=SHAPE):
    rows, columns = np.ix_(*(np.linspace(-1, 1, side) for side in shape))
    fields = 1 / (columns + 1j * rows - np.array([2, -2j, -2])[:, None, None])
    return fields / np.linalg.norm(fields, axis=0)


def scans(folder, name):
    """Write a folder of one scan. Return its kind, and the keywords that reconstruct it."""
    folder.mkdir(exist_ok=True)
    arrays, numbers = {}, {}
    if name == "lines":
        y = noisy(MRI(MASK).forward(head())) * MASK
    elif name == "coils":
        y, arrays = noisy(MRI(MASK, coils()).forward(head())), {"mask": MASK, "maps": coils()}
    elif name == "spokes":
        spokes = np.exp(1j * np.radians(ANGLES))[:, None] * np.linspace(-0.5, 0.5, 48, False)
        points = np.stack([spokes.real, spokes.imag], axis=-1)
        y = noisy(NonCartesianMRI(points, (24, 24)).forward(head((24, 24))))
        arrays, numbers = {"trajectory": points}, {"shape": [24, 24], "single_coil": True}
    else:
        y = ParallelBeam((32, 32), np.radians(ANGLES), 32).forward(head((32, 32)) / 10)
        counts = np.random.default_rng(1).poisson(1e4 * np.exp(-y))
        y, numbers = (counts, {"air": 1e4}) if name == "counts" else (noisy(y), {})
        arrays, numbers = {"angles": ANGLES}, {"center": 15.5, "as_is": True, **numbers}
    np.save(folder / "scan.npy", y)
    lines = [f"{key} = {str(value).lower()}" for key, value in numbers.items()]
    for key, array in arrays.items():
        np.save(folder / f"{key}.npy", array)
        lines.append(f'{key} = "{key}.npy"')
    (folder / "scan.toml").write_text("\n".join(lines))
    return "ct" if "angles" in arrays else "mri", arrays | numbers


@pytest.mark.filterwarnings("ignore::mfoe.FitWarning")
@pytest.mark.parametrize("name", ["lines", "coils", "views"])
def test_scans_are_posed_as_reconstruct_poses_them(name, tmp_path, weights):
    kind, keywords = scans(tmp_path, name)
    (settings,) = read_slices(kind, [tmp_path], weights, 6)
    x = mfoe.solvers.passes.solve(settings.job()).x[0]
    expected = getattr(mfoe, kind).reconstruct(tmp_path / "scan.npy", weights=weights, **keywords)
    np.testing.assert_allclose(abs(x) if kind == "mri" else x, expected, atol=1e-5)


@pytest.mark.parametrize(("name", "view"), [("coils", 3), ("spokes", 4), ("counts", 7)])
def test_gradient_matches_finite_differences(name, view, tmp_path, weights):
    convex = replace(weights.potential, Q=0 * weights.potential.Q)  # so there is one minimum
    weights = replace(weights, potential=convex)
    exact = recipe(max_iter=250, backward_steps=150, damping=0)
    trainer, _ = prepare(scans(tmp_path, name)[0], [tmp_path], weights, exact, "cpu")
    example, bias = trainer.drawn()[0], trainer.networks["inverse"].layers["fields_bias"]
    trainer.descend(example, View.numbered(view))
    slope, direction, errors = float(bias.grad.norm()), bias.grad / bias.grad.norm(), []
    for step in 0.02, -0.04:
        bias.data += step * direction
        errors.append(trainer.descend(example, View.numbered(view)))
    assert (errors[0] - errors[1]) / 0.04 == pytest.approx(slope, rel=0.05)


@pytest.mark.parametrize("name", ["lines", "views"])
def test_held_out_measurements_reach_the_score_and_not_the_training(name, tmp_path, weights):
    (settings,) = read_slices(scans(tmp_path, name)[0], [tmp_path], weights, 6)
    problem = settings.problem
    spoiled = problem.y + (0.3 * problem.op._held_out()).astype(np.float32)
    runs = []
    for y in problem.y, spoiled:
        one = replace(settings, problem=replace(problem, y=y))
        trainer = ScanTrainer(weights, recipe(), [one], "cpu")
        runs.append(([trainer.step(), trainer.step()], trainer.validate(trainer.splits)))
    assert runs[0][0] == runs[1][0]
    assert runs[0][1] > runs[1][1] + 1


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("sets", [0, 1, 2])
def test_band_is_measured_as_the_whole_is(turned, sets, rng):
    maps = [None, coils(), np.stack([coils(), np.cross(coils().conj(), [1, 0, 0], axis=0)])][sets]
    op = MRI(MASK.T, None if maps is None else maps.mT) if turned else MRI(MASK, maps)
    x = rng.standard_normal((1, *op.shape, 2)) @ [1, 1j]
    part, cut = band(x, op, 7, np.random.default_rng(0))
    inside = np.isin(x, part)
    assert inside.sum() == 7 * SHAPE[1] * max(sets, 1)
    whole = op.adjoint(op.forward(x))
    np.testing.assert_allclose(cut.adjoint(cut.forward(part)).ravel(), whole[inside], atol=1e-5)


def test_command_resumes_exactly_and_changes_only_the_inverse_guide(tmp_path, weights, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans(Path("scans"), "lines")
    weights.save("start.npz")
    settings = "steps=4", "patch=12", "max_iter=4", "batch=1"
    changes = [part for setting in settings for part in ("--set", setting)]
    anew = "--noisy", "mri", "--data", "scans", "--init", "start.npz", "--every", "2", *changes
    main([*anew, "--out", "whole.npz"])
    step = ScanTrainer.step
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(
            ScanTrainer, "step", lambda self: step(self) if self.steps < 3 else sys.exit()
        )
        main([*anew, "--out", "cut.npz"])
    main(["--data", "scans", "--out", "cut.npz", "--resume"])
    whole, cut = (checkpoint.load(Path(f"{name}.checkpoint.pt")) for name in ("whole", "cut"))
    torch.testing.assert_close(cut["trainer"]["model"], whole["trainer"]["model"], rtol=0, atol=0)
    start, end = weights.guide.entries(), mfoe.Weights.load("cut.npz").guide.entries()
    changed = {key for key in start if not np.array_equal(np.float16(start[key]), end[key])}
    assert {key.split(".")[1] for key in changed} == {"inverse"}


def test_training_gains_on_the_truth_that_it_never_saw(tmp_path, weights):
    scans(tmp_path, "lines")
    trainer, splits = prepare("mri", [tmp_path], weights, recipe(steps=20, rate=0.02), "cpu")
    before = trainer.validate(splits)
    for _ in range(20):
        trainer.step()
    assert trainer.validate(splits) > before
    errors = [
        np.std(mfoe.mri.reconstruct(tmp_path / "scan.npy", weights=one) - head())
        for one in (weights, trainer.export())
    ]
    assert errors[1] < 0.95 * errors[0]


def test_slices_of_all_folders_are_read_up_to_a_limit_without_blank_ones(tmp_path, weights):
    scans(tmp_path / "one", "lines")
    (tmp_path / "stack").mkdir()
    stack = np.arange(9)[:, None, None] // 2 * head()
    np.save(tmp_path / "stack" / "scan.npy", noisy(MRI(MASK).forward(stack)) * MASK)
    (tmp_path / "stack" / "scan.toml").write_text("single_coil = true")
    slices = read_slices("mri", [tmp_path / "one", tmp_path / "stack"], weights, 6)
    sums = [abs(one.problem.start.sum()) / head().sum() for one in slices]
    assert sums == pytest.approx([1, 2, 3], abs=0.01)


@pytest.mark.parametrize(
    ("kind", "y", "setup", "message"),
    [
        ("mri", None, "", "holds no scans"),
        ("mri", head(), "", "scan.npy.*complex"),
        ("mri", noisy(MRI(MASK | True).forward(head())), "", "fully sampled.*mask"),
        ("mri", noisy(MRI(MASK).forward(np.ones(SHAPE))) * MASK, "", "constant, or noise alone"),
        ("mri", noisy(np.zeros(SHAPE, complex)) * MASK, "", "constant, or noise alone"),
        ("mri", MRI(column_mask(SHAPE, 8, 0.125)).forward(head()), "", "too few"),
        ("mri", head(), "masks = 'a.npy'", "sets 'masks'; use only mask,"),
        ("mri", head(), "mask: a.npy", "not valid TOML"),
        ("ct", np.ones((15, 32)), "", "is constant"),
        ("ct", noisy(np.zeros((15, 32))), "", "constant, or noise alone"),
        ("ct", head(), "size = 'large'", "size.*scan.toml"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_bad_scans_get_a_clear_message(kind, y, setup, message, tmp_path, weights):
    if y is not None:
        np.save(tmp_path / "scan.npy", y)
    Path(tmp_path, "scan.toml").write_text(setup)
    with pytest.raises(ValueError, match=message):
        prepare(kind, [tmp_path], weights, recipe(), "cpu")
