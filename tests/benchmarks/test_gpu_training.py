from benchmarks import gpu_training
from training import Recipe
from training.starter import StarterTrainer


def test_both_measurements_run_and_the_cpu_keeps_no_gpu_busy(photo, monkeypatch):
    monkeypatch.setattr(gpu_training, "WARM_STEPS", 1)
    monkeypatch.setattr(gpu_training, "TIMED_STEPS", 1)
    recipe = Recipe.load("pilot", starter_widths=[2, 2, 2, 2], patch=16, batch=4)
    trainer = StarterTrainer(recipe, [photo[None]], "cpu")
    assert all(rate > 0 for rate in gpu_training.supplied(trainer, 20, 0).values())
    assert gpu_training.stepped(trainer, lambda: None)["share that the GPU is busy"] == 0
    assert trainer.steps == 3
