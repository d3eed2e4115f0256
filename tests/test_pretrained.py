"""Stable Diffusion's autoencoder and DINOv2, with their real weights.

The first run downloads 420 MB from the Hugging Face hub.
"""

import sys

import numpy as np
import pytest
import torch
from huggingface_hub import constants
from PIL import Image, ImageFilter
from sklearn.datasets import load_sample_images

from mfm.images import Autoencoder, score_images, train_autoencoder
from mfm.images._kernel_distance import DINO, DinoFeatures
from mfm.images.scores import Scorer, set_aside

pytestmark = pytest.mark.filterwarnings("ignore:No (FID|LPIPS)", "ignore:The `local_dir_use_sym")
STABLE_DIFFUSION = "stabilityai/sd-vae-ft-mse"


@pytest.fixture(autouse=True)
def online(monkeypatch):
    """The other tests of images turn the hub off for the whole process."""
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)


@pytest.fixture
def without_fid(monkeypatch):
    """With the fid extra, a download would fetch 600 MB more."""
    for package in ("torch_fidelity", "torchvision"):
        monkeypatch.setitem(sys.modules, package, None)


def tiles(photograph, count):
    """Squares of 64 pixels from the middle of one of scikit-learn's two photographs."""
    pixels = load_sample_images().images[photograph]
    corners = np.random.default_rng(0).integers((130, 130), (260, 330), size=(count, 2))
    return np.stack([pixels[top : top + 64, left : left + 64] for top, left in corners])


def test_stable_diffusions_latents_and_pixels_are_those_of_diffusers():
    from diffusers import AutoencoderKL
    from diffusers.image_processor import VaeImageProcessor

    images = np.concatenate([tiles(0, 1), tiles(1, 1)])
    ours = Autoencoder(STABLE_DIFFUSION, download=True)
    latents = ours.encode(images)
    assert latents.shape == (2, 4, 8, 8)

    theirs = AutoencoderKL.from_pretrained(STABLE_DIFFUSION, low_cpu_mem_usage=False)
    processor = VaeImageProcessor()
    with torch.no_grad():
        inputs = processor.preprocess([Image.fromarray(image) for image in images])
        unscaled = theirs.encode(inputs).latent_dist.mode()
        expected = np.stack(processor.postprocess(theirs.decode(unscaled).sample))
    torch.testing.assert_close(latents, 0.18215 * unscaled, atol=1e-3, rtol=0)
    assert np.abs(ours.decode(latents).astype(int) - expected).max() <= 1

    with pytest.warns(UserWarning) as caught:
        ours.check(images[:1, :32, :32])
    assert "4 × 4 positions" in str(caught[-1].message)


def test_features_are_those_of_transformers_own_pipeline():
    from transformers import pipeline

    colour = tiles(0, 1)
    ours = DinoFeatures(torch.device("cpu"), download=True, progress=False)
    theirs = pipeline("image-feature-extraction", DINO, pool=True, device="cpu")
    for images, picture in [(colour, colour[0]), (colour[..., :1], colour[0, ..., 0])]:
        expected = torch.tensor(theirs(Image.fromarray(picture)))
        torch.testing.assert_close(ours(images), expected, atol=1e-3, rtol=0)


def test_the_kernel_distance_sees_a_blur_that_the_latents_hide(tmp_path, without_fid):
    def blurred(images):
        return np.stack([Image.fromarray(x).filter(ImageFilter.GaussianBlur(3)) for x in images])

    flowers = tiles(1, 8)
    temples = tiles(0, 16)
    blurring = train_autoencoder(blurred(temples), tmp_path / "vae")
    real, _ = set_aside(temples, 8)
    best = blurring.decode(blurring.encode(real))

    table = Scorer(blurring, 64, download=True).table(flowers, best, temples)
    shares = table / table.loc["untranslated"]
    assert shares.latent_frechet["translated"] < 1.1 * shares.latent_frechet["real targets"]
    noise = abs(shares.kernel_distance["real targets"])
    assert noise < 0.1
    assert (shares.kernel_distance[["translated", "reconstructed targets"]] > 3 * noise).all()

    assert "kernel_distance" in score_images(blurring, real[:2], real[:2], real[:2])  # now cached
