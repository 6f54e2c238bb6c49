"""backend="ray" on a real Ray, which listens on 127.0.0.1 alone.

Starting a worker costs an import of torch, so each test makes the most of the ones it starts.
What goes to a worker is defined inside a function, since workers cannot import this file.
"""

import os
import signal
import threading

import gymnasium as gym
import pytest
import ray
import torch
from networks import blobs, build
from torch import nn
from torch.nn import functional as F

from psotrain import PSOTrainer, minimize
from psotrain._cluster.connection import connected
from psotrain.control import train_policy

X, y = blobs()
RAY = {"backend": "ray", "workers": 2}


@pytest.fixture(autouse=True, scope="module")
def no_other_cluster():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("RAY_ADDRESS", raising=False)
        yield


def assert_same(remote, local):
    assert torch.equal(remote.position, local.position)
    assert (remote.loss, remote.evaluations) == (local.loss, local.evaluations)
    assert remote.history["loss"] == local.history["loss"]


def sabotage(folder):
    """A callback that arms a trap after two iterations, and the trap: it kills one worker."""
    armed, driver = folder / "armed", os.getpid()

    def arm(result):
        if result.iterations == 2:
            armed.touch()

    def trap():
        if os.getpid() != driver:
            try:
                armed.rename(folder / "sprung")
            except FileNotFoundError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    return arm, trap


def test_a_local_ray_is_started_and_shut_down_even_after_an_error():
    def broken(x):
        address = ray.util.get_node_ip_address()
        raise KeyError(f"on {address}, statistics {os.environ['RAY_USAGE_STATS_ENABLED']}")

    before = dict(os.environ), signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyError, match=r"on 127\.0\.0\.1, statistics 0") as caught:
        minimize(broken, bounds=[(0, 1)], backend="ray", workers=1)
    assert "in broken" in caught.value.__notes__[-1]
    assert not ray.is_initialized()
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before


def test_what_cannot_be_sent_is_refused_before_ray_starts():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be pickled.*lock"):
        minimize(lambda x: x.sum(1) + lock.locked(), bounds=[(0, 1)], **RAY)
    assert not ray.is_initialized()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("delattr", "ray._private.ray_constants.ENABLE_RAY_CLUSTER"), "no .*ENABLE_RAY_CLUSTER"),
        (("delattr", "ray._private.node.Node.start_api_server"), "no .*start_api_server"),
        (("setattr", "ray.util.get_node_ip_address", lambda: "elsewhere"), "listen on elsewhere"),
    ],
)
def test_a_ray_that_cannot_be_kept_to_the_loopback_is_not_started(change, cause, monkeypatch):
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    getattr(monkeypatch, change[0])(*change[1:])
    before = dict(os.environ)
    with pytest.raises(RuntimeError, match=cause):
        minimize(lambda x: x.sum(1), bounds=[(0, 1)], **RAY)
    assert dict(os.environ) == before


class TestOnARunningRay:
    @pytest.fixture(autouse=True, scope="class")
    @classmethod
    def cluster(cls):
        with connected(2):
            yield
            assert ray.is_initialized()

    def test_minimize_survives_a_killed_worker(self, tmp_path):
        arm, trap = sabotage(tmp_path)

        def bowl(x):
            trap()
            return (x - 1).square().sum(1)

        options = {"bounds": [(-5, 5)] * 3, "particles": 7, "runs": 2, "iterations": 9, "seed": 0}
        remote = minimize(bowl, callbacks=[lambda runs: arm(runs[0])], **options, **RAY)
        assert (tmp_path / "sprung").exists()
        for pair in zip(remote, minimize(bowl, **options), strict=True):
            assert_same(*pair)

    def test_the_classic_trainer_survives_a_killed_worker(self, tmp_path):
        arm, trap = sabotage(tmp_path)

        def loss_fn(output, target):
            trap()
            return F.cross_entropy(output, target).item()

        def fit(**placement):
            trainer = PSOTrainer(build("deep"), loss_fn, method="classic", seed=0, **placement)
            return trainer.fit(X, y, batch_size=16, iterations=12, callbacks=[arm])

        assert_same(fit(**RAY), fit())
        assert (tmp_path / "sprung").exists()

    def test_the_cooperative_trainer_steps_and_fits_as_it_does_locally(self):
        def train(**placement):
            settings = {"split": "units", "weight_decay": 0.01, "seed": 0, **placement}
            trainer = PSOTrainer(build("deep"), F.cross_entropy, **settings)
            losses = [trainer.step(X[rows], y[rows]) for rows in (slice(20), slice(20, 40))]
            result = trainer.fit(X, y, batch_size=16, iterations=12)
            assert trainer.scorer.name == "per unit"
            return losses, result

        (remote_losses, remote), (local_losses, local) = train(**RAY), train()
        assert remote_losses == pytest.approx(local_losses)
        assert_same(remote, local)

    def test_train_policy_survives_a_killed_worker(self, tmp_path):
        arm, trap = sabotage(tmp_path)

        def pendulum():
            short = gym.make("Pendulum-v1", max_episode_steps=20)
            return gym.wrappers.TransformReward(short, lambda reward: trap() or reward)

        def train(**placement):
            with torch.random.fork_rng():
                torch.manual_seed(0)
                model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))
            options = {"particles": 5, "validation_episodes": 3, "iterations": 11, "seed": 0}
            return train_policy(model, pendulum, callbacks=[arm], **options, **placement)

        assert_same(train(**RAY), train())
        assert (tmp_path / "sprung").exists()

    def test_an_error_that_cannot_be_pickled_keeps_its_message(self):
        driver = os.getpid()

        def loss_fn(output, target):
            if os.getpid() != driver and len(target) == 5:
                raise OSError("the simulator is out of licences", threading.Lock())
            return F.cross_entropy(output, target).item()

        settings = {"method": "classic", "seed": 0, "backend": "ray", "workers": 1}
        trainer = PSOTrainer(build("deep"), loss_fn, **settings)
        with pytest.raises(RuntimeError, match="the simulator is out of licences"):
            trainer.step(X[:5], y[:5])
        assert trainer.fit(X, y, iterations=2).iterations == 2
