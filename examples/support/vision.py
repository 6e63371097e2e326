"""A pretrained image model as a classifier of scikit-learn's digits."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import interpolate
from transformers import AutoModelForImageClassification

from .training import Batch, split_digits

# ImageNet's, in grey, by which pretrained models expect their pixels to be standardised.
PIXEL_MEAN, PIXEL_DEVIATION = 0.45, 0.225
# Of the largest output. It leaves room for float32's rounding to grow through a deep model.
ROUNDING = 1e-3


def load_classifier(name: str) -> Any:
    """Frozen, with dropout off and a head for ten classes. `name` is on the hub, or a folder."""
    try:
        model = AutoModelForImageClassification.from_pretrained(
            name, num_labels=10, ignore_mismatched_sizes=True, dtype=torch.float32
        )
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot load the model {name!r}. Check its name and the network, or set 'model' to a "
            f"folder that holds an image model. The cause: {error}"
        ) from None
    if not isinstance(getattr(model, "classifier", None), torch.nn.Linear):
        raise SystemExit(f"The head of {name!r} is not one linear layer. Choose a transformer.")
    return model.eval().requires_grad_(False)


def require_linear_weights(model: Any, names: list[str]) -> None:
    allowed = [
        f"{name}.weight"
        for name, layer in model.named_modules()
        if isinstance(layer, torch.nn.Linear) and layer is not model.classifier
    ]
    others = [name for name in names if name not in allowed]
    if others or not names:
        raise SystemExit(
            "'weights' must match only weights of linear layers below the head, such as "
            f"{allowed[:4]}. It matches {others[0] if names else 'nothing'}."
        )


def digit_images(size: int) -> dict[str, Batch]:
    """Images `(count, 3, size, size)` and labels, to train on, to choose settings, and to test."""
    parts = [*split_digits(0, validate=True), split_digits(0)[1]]
    data = {}
    for name, (pixels, labels) in zip(["training", "validation", "test"], parts, strict=True):
        grey = interpolate(pixels.view(-1, 1, 8, 8), size, mode="bilinear")
        data[name] = ((grey - PIXEL_MEAN) / PIXEL_DEVIATION).expand(-1, 3, -1, -1), labels
    return data


class Logits(torch.nn.Sequential):
    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images).logits


@torch.no_grad()
def logits(model: Any, images: Tensor) -> Tensor:
    with torch.nn.utils.parametrize.cached():
        return torch.cat([model(part).logits for part in images.split(128)])


def features(model: Any, images: Tensor) -> Tensor:
    """What the head is given."""
    seen = []
    with model.classifier.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs)):
        try:
            logits(model, images)
        except (RuntimeError, ValueError) as error:
            raise SystemExit(
                f"The model cannot read images of {images.shape[-1]} pixels a side. Set "
                f"'image_size' to a size that it takes. The cause: {error}"
            ) from None
    return torch.cat(seen)


@torch.no_grad()
def fit_head(model: Any, features: Tensor, labels: Tensor, penalty: float) -> None:
    head = LogisticRegression(max_iter=1000)
    # scikit-learn 1.10 replaced C by its reciprocal.
    strength = {"alpha": penalty} if "alpha" in head.get_params() else {"C": 1 / penalty}
    fitted = head.set_params(**strength).fit(features, labels)
    model.classifier.weight.copy_(torch.from_numpy(fitted.coef_))
    model.classifier.bias.copy_(torch.from_numpy(fitted.intercept_))


def logits_elsewhere(folder: Path, images: Tensor) -> Tensor:
    """Those of the saved model, from a new process that cannot import this library."""
    with tempfile.TemporaryDirectory() as scratch:
        inputs, outputs = Path(scratch, "images.pt"), Path(scratch, "logits.pt")
        torch.save(images.contiguous(), inputs)
        script = Path(__file__).with_name("stock_model.py")
        # -P keeps the script's neighbours off the path.
        subprocess.run([sys.executable, "-P", script, folder, inputs, outputs], check=True)
        return torch.load(outputs, weights_only=True)


def require_same(outputs: Tensor, expected: Tensor) -> float:
    """The largest difference over the largest output. Exits if that is more than rounding."""
    change = ((outputs - expected).abs().max() / expected.abs().max()).item()
    if not change <= ROUNDING:
        raise SystemExit(f"Outputs that should agree differ by {change:.1e} of the largest.")
    return change
