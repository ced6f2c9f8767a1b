"""``python -m training.convert CHECKPOINT OUT.npz``: read a checkpoint of the paper's own code."""

import argparse
import math
import pickle
from collections.abc import Sequence
from pathlib import Path

import torch

from mfoe.model.filters import squared_norm
from mfoe.model.potentials import MoreauDifference
from mfoe.model.weights import Weights
from training.bridge import to_numpy
from training.filters import compose
from training.noise import tabulate_network


def convert(path: Path) -> Weights:
    """Return the weights in a checkpoint of the authors' MFoE code."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError) as error:
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain data, which is not loaded "
            "because it could run code; save the model's state_dict alone"
        ) from error
    try:
        tensors = checkpoint.get("state_dict", checkpoint)
        return _from_state({name: tensor.double() for name, tensor in tensors.items()}, path.name)
    except (AttributeError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a checkpoint of the authors' MFoE model ({error!r}); "
            "pass a file that their training code saved"
        ) from None


def _from_state(state: dict[str, torch.Tensor], name: str) -> Weights:
    factors = [state["conv_layer.conv_layers.0.parametrizations.weight.original"]]
    while (key := f"conv_layer.conv_layers.{len(factors)}.weight") in state:
        factors.append(state[key])
    filters = to_numpy(compose(factors))
    filters /= math.sqrt(squared_norm(filters))
    Q = state["Q_param"] / state["Q_param"].abs().sum(dim=2, keepdim=True).clamp(min=1)
    tau = torch.linalg.matrix_norm(Q, 2) ** 2 * state["taus"].flatten().relu().exp()
    knots, mus = tabulate_network(
        [(state[f"mu.{i}.weight"], state[f"mu.{i}.bias"]) for i in (0, 2, 4)]
    )
    return Weights(
        # Their channel c is member c // K of group c % K.
        filters.reshape(-1, len(Q), *filters.shape[1:]).swapaxes(0, 1),
        MoreauDifference("linf", 0.999 * to_numpy(Q), to_numpy(tau)),
        float(state["lamb"].exp()),
        knots,
        to_numpy(mus),
        {"converted_from": name},
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="python -m training.convert",
        description="Turn a checkpoint of the paper's own code into weights for mfoe.solve.",
    )
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("out", type=Path, help="the .npz file to write")
    parser.add_argument("--force", action="store_true", help="replace an existing file")
    options = parser.parse_args(arguments)
    try:
        if options.out.exists() and not options.force:
            raise FileExistsError(f"{options.out} exists; pass --force to replace it")
        weights = convert(options.checkpoint)
        weights.save(options.out)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    print(f"wrote {options.out}: {weights}")


if __name__ == "__main__":
    main()
