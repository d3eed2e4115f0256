"""The geodesic solver's input forms, units and side effects."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from mfm.method.geodesics import energy, geodesic, length
from mfm.method.metrics import Euclidean

FLAT = Euclidean()


def hill(x):
    return (1 + 20 * torch.exp(-4 * x.square().sum(1, keepdim=True))).expand_as(x)


@pytest.mark.parametrize(("unit", "origin", "cost"), [(1e-6, 0, 1e12), (1e3, 4e6, 1e-9)])
def test_units_do_not_matter(unit, origin, cost):
    ends = np.array([[-1, 0.2], [1, 0.3]])
    moved = geodesic(lambda x: cost * hill((x - origin) / unit), *(ends * unit + origin))
    assert_close((moved - origin) / unit, geodesic(hill, *ends), atol=1e-3, rtol=0)


@pytest.mark.parametrize("form", [list, tuple, np.array, torch.tensor])
@pytest.mark.parametrize("dim", [1, 40])
def test_whole_numbers_in_any_container(form, dim):
    path = geodesic(FLAT, form([0] * dim), form([4] * dim), segments=4)
    assert_close(path, torch.arange(5.0).double()[:, None].expand(5, dim))


def test_repeated_nodes_and_ends_among_them():
    path = geodesic(FLAT, [0, 0], [2, 0], nodes=[[0, 0], [1, 1], [2, 0]] * 30, neighbours=1)
    assert length(FLAT, path).item() == pytest.approx(2)


def test_equal_ends_give_a_path_at_rest():
    assert geodesic(hill, [1, 2], [1, 2], segments=2).tolist() == [[1, 2]] * 3


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_network_as_metric_is_left_untouched(mode):
    layer = torch.nn.Linear(2, 2)
    torch.nn.init.eye_(layer.weight)
    torch.nn.init.zeros_(layer.bias)
    state = torch.get_rng_state()
    with mode():
        path = geodesic(lambda x: hill(layer(x)), torch.tensor([-1, 0.2]), torch.tensor([1, 0.3]))
    assert_close(path, geodesic(hill, [-1, 0.2], [1, 0.3]).float(), atol=5e-3, rtol=0)
    assert layer.weight.grad is None and not path.requires_grad
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [0, np.nan]}, "x0 has NaN"),
        ({"x0": [[0, 0]]}, "same shape"),
        ({"x0": 0, "x1": 1}, "same shape"),
        ({"x1": ["a", "b"]}, "real numbers"),
        ({"nodes": np.zeros((5, 3))}, "2 dimensions are expected"),
        ({"segments": 0}, "segments must be"),
        ({"metric": "land"}, "function of points"),
        ({"metric": Euclidean}, "function of points"),
        ({"metric": lambda x: x.sum(1).exp()}, "input's shape"),
        ({"metric": lambda x: np.ones(x.shape)}, "gave ndarray"),
        ({"metric": lambda x: x.sqrt()}, "positive and finite"),
        ({"metric": lambda x: hill(x.detach())}, "differentiable"),
        ({"metric": lambda x: hill(x) + (x - x).sqrt()}, "gradient"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        geodesic(**{"metric": FLAT, "x0": [0, 0], "x1": [1, 1]} | change)


@pytest.mark.parametrize("measure", [energy, length])
@pytest.mark.parametrize("path", [np.zeros((3, 2)), torch.zeros(3), torch.zeros(1, 2)])
def test_bad_paths_are_refused(measure, path):
    with pytest.raises(ValueError, match="A path"):
        measure(FLAT, path)
