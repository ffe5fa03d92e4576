"""Training with the real Opacus. ``make test-opacus`` installs it, and fails without it."""

import doctest
import importlib
import importlib.util
import math
import re
from pathlib import Path

import dp_accounting as dp
import numpy as np
import pytest
from dp_accounting.dp_event import MixtureOfGaussiansDpEvent

ROOT = Path(__file__).parents[2]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("opacus"), reason="run make test-opacus"),
    pytest.mark.filterwarnings("ignore:Secure RNG turned off", "ignore:Full backward hook"),
]


# PyTorch takes seconds to import, so that waits until a test runs.
@pytest.fixture
def torch():
    return importlib.import_module("torch")


@pytest.fixture
def opacus():
    importlib.import_module("r2dpjax.interop.opacus")
    return importlib.import_module("opacus")


@pytest.fixture
def engine(opacus):
    return opacus.PrivacyEngine(accountant="r2dpjax")


@pytest.fixture
def parts(torch):
    """A linear model, its optimizer, and a loader of 10 batches."""
    torch.manual_seed(0)
    x, model = torch.randn(200, 3), torch.nn.Linear(3, 1)
    data = torch.utils.data.TensorDataset(x, x.sum(1, keepdim=True))
    loader = torch.utils.data.DataLoader(data, batch_size=20)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.3)
    return {"module": model, "optimizer": optimizer, "data_loader": loader}


def train(model, optimizer, loader, every=1):
    """Run an epoch, and return its mean loss."""
    losses = []
    for number, (x, y) in enumerate(loader, start=1):
        loss = ((model(x) - y) ** 2).mean()
        loss.backward()
        losses.append(loss.item())
        if number % every == 0:
            optimizer.step()
            optimizer.zero_grad()
    return np.mean(losses)


def reference(history):
    accountant = dp.pld.PLDAccountant(value_discretization_interval=1e-3)
    for sigma, rate, steps in history:
        accountant.compose(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(sigma)), steps)
    return pytest.approx(accountant.get_epsilon(1e-5), rel=1e-3)


def test_the_manuals_sample_trains_to_its_target(parts):
    names = dict(zip(("model", "optimizer", "loader"), parts.values(), strict=True))
    exec(re.search(r"```py\n(.*?)```", (ROOT / "docs/interop.md").read_text(), re.S)[1], names)
    engine, private = names["engine"], [names[x] for x in ("model", "optimizer", "loader")]
    assert engine.get_epsilon(1e-5) == 0
    assert train(*private) > train(*private)
    assert engine.accountant.history == [(private[1].noise_multiplier, 0.1, 20)]
    assert len(engine.accountant) == 20
    assert 2.99 <= engine.get_epsilon(1e-5) <= 3
    assert engine.get_epsilon(1e-5) == reference(engine.accountant.history)


def test_the_docstring(opacus):
    result = doctest.testmod(importlib.import_module("r2dpjax.interop.opacus"))
    assert (result.failed, result.attempted > 0) == (0, True)


def test_a_schedule_with_virtual_steps_resumes_from_a_checkpoint(
    torch, opacus, engine, parts, tmp_path
):
    from opacus.schedulers import ExponentialNoise
    from opacus.utils.batch_memory_manager import wrap_data_loader

    model, optimizer, loader = engine.make_private(
        **parts, noise_multiplier=np.float64(2), max_grad_norm=1.0
    )
    scheduler = ExponentialNoise(optimizer, gamma=0.5)
    small = wrap_data_loader(data_loader=loader, max_batch_size=7, optimizer=optimizer)
    train(model, optimizer, small)
    engine.save_checkpoint(path=tmp_path / "run.pt", module=model)
    saved = torch.load(tmp_path / "run.pt", weights_only=True)["privacy_accountant_state_dict"]
    assert saved == {"history": [(2.0, 0.1, 10)], "mechanism": "r2dpjax", "version": 1}

    resumed = opacus.PrivacyEngine(accountant="r2dpjax")
    resumed.load_checkpoint(path=tmp_path / "run.pt", module=model)
    optimizer.attach_step_hook(resumed.accountant.get_optimizer_hook_fn(0.1))
    scheduler.step()
    train(model, optimizer, small)
    assert resumed.get_epsilon(1e-5) == reference([(2.0, 0.1, 10), (1.0, 0.1, 10)])


def test_a_record_can_be_in_each_accumulated_batch(engine, parts):
    settings = {"noise_multiplier": 2.0, "max_grad_norm": 1.0, "poisson_sampling": False}
    with pytest.warns(UserWarning, match="only if each batch is a Poisson sample"):
        train(*engine.make_private(**parts, **settings), every=2)
    assert engine.accountant.history == [(2.0, 0.1, 5, 2)]
    step = MixtureOfGaussiansDpEvent(2.0, [0, 1, 2], [0.81, 0.18, 0.01])
    peer = dp.pld.PLDAccountant(value_discretization_interval=5e-3).compose(step, 5)
    assert engine.get_epsilon(1e-5) == pytest.approx(peer.get_epsilon(1e-5), rel=1e-3)


def test_a_stored_state_opens(torch, engine):
    state = torch.load(ROOT / "tests/formats/opacus-v1.pt", weights_only=True)
    engine.accountant.load_state_dict(state)
    assert engine.accountant.history == [(1.5, 0.01, 100), (1.0, 0.02, 3, 2)]
    assert engine.accountant.state_dict() == state
    engine.accountant.step(noise_multiplier=torch.tensor(1.0), sample_rate=0.02)
    assert (len(state["history"]), engine.accountant.history[-1]) == (2, (1.0, 0.02, 1))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "newer r2dpjax"),
        ({"mechanism": "rdp"}, "rdp cannot be loaded"),
        ({"history": [(1.0, 0.1)]}, "must list"),
        ({"history": [(1.0, 0.1, -5)]}, "steps"),
        ({"history": [(1.0, 1.5, 5)]}, "sample_rate"),
    ],
)
def test_a_bad_state_leaves_the_history_whole(engine, change, cause):
    engine.accountant.step(noise_multiplier=1.0, sample_rate=0.1)
    with pytest.raises(ValueError, match=cause):
        engine.accountant.load_state_dict(engine.accountant.state_dict() | change)
    assert engine.accountant.history == [(1.0, 0.1, 1)]


def test_no_noise_is_not_private(engine):
    engine.accountant.step(noise_multiplier=0, sample_rate=0.1)
    assert engine.get_epsilon(1e-5) == math.inf


@pytest.mark.parametrize("target", [0.02, 1000.0])
def test_the_search_for_noise_reaches_extreme_targets(opacus, engine, target):
    from opacus.accountants.utils import get_noise_multiplier

    run = {"target_delta": 1e-5, "sample_rate": 0.01, "steps": 1000, "accountant": "r2dpjax"}
    sigma = get_noise_multiplier(target_epsilon=target, **run, grad_sample_mode="hooks")
    engine.accountant.history = [(sigma, 0.01, 1000)]
    assert target - 0.01 <= engine.get_epsilon(1e-5) <= target


def test_the_search_for_noise_ends_where_any_noise_would_do(opacus):
    from opacus.accountants.utils import get_noise_multiplier

    run = {"target_delta": 1e-2, "sample_rate": 1e-4, "steps": 10, "accountant": "r2dpjax"}
    with pytest.raises(ValueError, match="smaller delta"):
        get_noise_multiplier(target_epsilon=1.0, **run)
