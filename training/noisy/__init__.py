"""Fine-tuning on noisy data alone: ``python -m training.fit --noisy``."""
