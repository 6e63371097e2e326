"""Run a saved classifier as someone would who has transformers, but not this library.

python stock_model.py MODEL_FOLDER IMAGES.pt LOGITS.pt
"""

import sys

if __name__ == "__main__":
    sys.modules.update(torch_stiefel_log=None, geoopt=None)  # importing either now raises

    import torch
    from transformers import AutoModelForImageClassification

    folder, images, logits = sys.argv[1:]
    model, problems = AutoModelForImageClassification.from_pretrained(
        folder, output_loading_info=True
    )
    if any(problems.values()):
        sys.exit(f"{folder} does not hold a plain model: {problems}")
    with torch.no_grad():
        torch.save(model(torch.load(images, weights_only=True)).logits, logits)
