"""MetricFlowMatcher in other people's loops: their networks, shapes, couplings and mistakes."""

import inspect

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torchcfm import ExactOptimalTransportConditionalFlowMatcher

import mfm
from mfm import LAND, RBF, Euclidean, MetricFlowMatcher, Pullback, Schedule

BRIEF = {"schedule": Schedule(steps=10, batch_size=16, lr=1e-2), "pairs": 32}
X0, X1 = torch.randn(2, 24, 2, 4, 4, generator=torch.Generator().manual_seed(0))
T = torch.linspace(0.1, 0.9, 24)


def hill(x):
    return 1 + 5 * torch.exp(-x.square())


class Phi(nn.Module):
    def __init__(self, layer=None):
        super().__init__()
        self.net = nn.Sequential(nn.Conv2d(5, 2, 3, padding=1), layer or nn.Dropout(0.2))

    def forward(self, t, x0, x1):
        h = self.net(torch.cat([x0, x1, t.view(-1, 1, 1, 1).expand(-1, 1, 4, 4)], 1))
        return nn.functional.scaled_dot_product_attention(h, h, h)


def sample(matcher, x0=X0, x1=X1, t=T):
    return matcher.sample_location_and_conditional_flow(x0, x1, t)


@pytest.fixture(scope="module")
def fitted():
    return MetricFlowMatcher(hill).fit(X0, X1, **BRIEF)


@pytest.mark.parametrize("guided", ["", "guided_"])
@pytest.mark.parametrize("options", [{}, {"return_noise": True}, {"t": T[:, None]}])
@pytest.mark.parametrize("x1", [X1, X1[:5]])
def test_arguments_and_returns_are_torchcfms(fitted, guided, options, x1):
    ours, theirs = (
        getattr(matcher, f"{guided}sample_location_and_conditional_flow")
        for matcher in (fitted, ExactOptimalTransportConditionalFlowMatcher())
    )

    def form(method):
        return (
            [(p.name, p.default, p.kind) for p in inspect.signature(method).parameters.values()],
            [x if x is None else (x.shape, x.dtype) for x in method(X0, x1, **options)],
        )

    assert form(ours) == form(theirs)


@pytest.mark.parametrize(
    "metric",
    [
        LAND(X0, sigma=4.0),
        RBF(X0.flatten(1), centres=3),
        Pullback(torch.sinh),
        lambda x: torch.diag_embed(hill(x).flatten(1)) + 0.5,
    ],
)
@pytest.mark.parametrize("phi", [lambda: None, Phi])
def test_bent_paths_keep_their_ends_and_have_their_velocity(metric, phi):
    torch.manual_seed(0)
    matcher = MetricFlowMatcher(metric, coupling="independent", phi=phi()).fit(X0, X1, **BRIEF)
    assert_close(sample(matcher, t=0 * T)[1], X0)
    assert_close(sample(matcher, t=0 * T + 1)[1], X1)
    ut = sample(matcher)[2]
    difference = (sample(matcher, t=T + 5e-3)[1] - sample(matcher, t=T - 5e-3)[1]) / 1e-2
    assert_close(ut, difference, atol=2e-3, rtol=0)
    assert (ut - (X1 - X0)).abs().max() > 0.02


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_any_gradient_mode(fitted, mode):
    with mode():
        again = MetricFlowMatcher(hill).fit(X0.clone(), X1.clone(), **BRIEF)
        inside = sample(again, X0.clone(), X1.clone(), T.clone())
    assert_close(inside, sample(fitted))


def test_gradients_reach_the_batch_but_neither_phi_nor_a_decoder():
    decoder, x0 = nn.Conv2d(2, 3, 1), X0.clone().requires_grad_()
    matcher = MetricFlowMatcher(Pullback(decoder)).fit(x0, X1, **BRIEF)
    assert x0.grad is None and decoder.weight.grad is None
    assert not any(part.requires_grad for part in sample(matcher))
    matcher.phi.zero_grad()
    sample(matcher, x0)[1].sum().backward()
    assert x0.grad.any() and all(w.grad is None for w in matcher.phi.parameters())


def test_the_seed_of_a_fit_is_its_own():
    weights = []
    for outside, seed in ((1, 0), (2, 0), (1, 1)):
        torch.manual_seed(0)
        phi = Phi()
        state = torch.manual_seed(outside).get_state()
        MetricFlowMatcher(hill, 0.1, phi=phi).fit(X0, X1, seed=seed, **BRIEF)
        assert torch.equal(torch.get_rng_state(), state)
        weights.append(phi.net[0].weight)
    assert torch.equal(*weights[:2]) and not torch.equal(*weights[1:])


@pytest.mark.parametrize("phi", [lambda: None, Phi])
def test_the_state_dict_survives_a_file(phi, tmp_path):
    saved = MetricFlowMatcher(hill, phi=phi()).fit(X0, X1, **BRIEF)
    torch.save(saved.state_dict(), tmp_path / "phi.pt")
    state, loaded = torch.load(tmp_path / "phi.pt"), MetricFlowMatcher(hill, phi=phi())
    loaded.load_state_dict(state)
    assert_close(sample(loaded), sample(saved), atol=0, rtol=0)
    for other in (MetricFlowMatcher(Euclidean()), MetricFlowMatcher(hill, phi=nn.Linear(1, 1))):
        with pytest.raises(ValueError, match="another phi"):
            other.load_state_dict(state)


@pytest.mark.parametrize("coupling", ["ot", "entropic", "independent", lambda a, b, g: T.argsort()])
@pytest.mark.parametrize("form", [torch.tensor, np.array, list])
def test_labels_follow_their_points(coupling, form):
    matcher, y = MetricFlowMatcher(Euclidean(), coupling=coupling), form(range(24))
    _, _, ut, y0, y1 = matcher.guided_sample_location_and_conditional_flow(X0, X1, y, y)
    assert type(y1) is type(y)
    assert_close(ut, X1[y1] - X0[y0])


def test_units_and_precision_do_not_matter():
    x0, x1 = (1e3 * x.double() + 4e6 for x in (X0, X1))
    fitted = MetricFlowMatcher(hill, coupling=None).fit(X0, X1, **BRIEF)
    far = MetricFlowMatcher(lambda x: hill((x - 4e6) / 1e3), coupling=None).fit(x0, x1, **BRIEF)
    assert_close(sample(far, x0, x1)[2].float() / 1e3, sample(fitted)[2], atol=1e-2, rtol=0)
    assert sample(fitted, X0.double(), X1.double())[1].dtype == torch.float64


@pytest.mark.parametrize(
    ("made", "given", "message"),
    [
        ({"metric": "land"}, {}, "function of points"),
        ({"metric": lambda x: x.sum(1).exp()}, {}, "input's shape"),
        ({"metric": lambda x: x}, {}, "positive and finite"),
        ({"metric": lambda x: hill(x.detach())}, {}, "differentiable"),
        ({"sigma": -1}, {}, "sigma must be"),
        ({"coupling": "exact"}, {}, "ot, independent"),
        ({"coupling": lambda a, b, g: (a, b)}, {}, "indices"),
        ({"coupling": None}, {"x1": X1[:5]}, "equally many"),
        ({"phi": lambda t, x0, x1: x0}, {}, "torch module"),
        ({"phi": Phi(nn.Conv2d(2, 1, 1))}, {}, "like x0"),
        ({"phi": Phi(nn.BatchNorm2d(2))}, {}, "group norm"),
        ({}, {"x0": X0.numpy()}, "tensor of floats"),
        ({}, {"x0": X0[:0]}, "must have shape"),
        ({}, {"x0": X0.log()}, "NaN"),
        ({}, {"x0": X0.flatten(1)}, "one shape"),
    ],
)
def test_a_bad_fit_is_named(made, given, message):
    with pytest.raises(ValueError, match=message):
        MetricFlowMatcher(**{"metric": hill} | made).fit(**{"x0": X0, "x1": X1} | BRIEF | given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"t": T[:1]}, "a time for each"),
        ({"y1": torch.arange(30)}, "30 labels for 24"),
        ({"x0": X0.flatten(1), "x1": X1.flatten(1)}, "fitted on points of shape"),
    ],
)
def test_a_bad_batch_is_named(fitted, given, message):
    with pytest.raises(ValueError, match=message):
        fitted.guided_sample_location_and_conditional_flow(**{"x0": X0, "x1": X1} | given)


LOOPS = {
    "autocast": lambda: torch.autocast("cpu", dtype=torch.bfloat16),
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
}


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("kind", ["LAND", "RBF"])
@pytest.mark.parametrize("shape", [(4,), (2, 3, 2)])
def test_any_mode_and_layout_give_the_same_targets(loop, kind, shape):
    ends = torch.randn(2, 32, *shape, generator=torch.Generator().manual_seed(0))

    def targets(layout):
        x0, x1 = layout(ends[0] + 0), layout(ends[1] + 3)
        metric = getattr(mfm, kind)(torch.cat([x0, x1]), 2)
        matcher = mfm.MetricFlowMatcher(metric, 0.1)
        matcher.fit(x0, x1, schedule=mfm.Schedule(steps=20, batch_size=16, lr=1e-2), pairs=64)
        torch.manual_seed(0)
        return matcher.sample_location_and_conditional_flow(x0, x1)

    plain = targets(lambda x: x)
    with LOOPS[loop]():
        found = targets(lambda x: x.transpose(0, -1).contiguous().transpose(0, -1))
    torch.testing.assert_close(found, plain, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("form", [np.array, list, pd.Categorical, pd.Series, pd.DataFrame])
def test_labels_go_by_position(form):
    x, labels = torch.arange(8.0)[:, None], form(list(range(8))[::-1])
    labels = labels.set_axis(range(8)[::-1]) if hasattr(labels, "iloc") else labels
    matcher = mfm.MetricFlowMatcher(mfm.Euclidean())
    *_, y0, y1 = matcher.guided_sample_location_and_conditional_flow(x, x.flip(0), labels, labels)
    assert (np.ravel(y0).tolist(), np.ravel(y1).tolist()) == (list(range(8))[::-1], list(range(8)))


def test_the_warning_of_no_gap_names_the_line_that_called_fit():
    matcher = MetricFlowMatcher(RBF(torch.cat([X0, X1]), centres=4))
    with pytest.warns(UserWarning, match="little to offer") as caught:
        matcher.fit(X0, X1, **BRIEF)
    assert [w.filename for w in caught if w.category is UserWarning] == [__file__]
