"""Every door gives the plain loop's losses on random models.

For more of them than the tests take: `python tests/scoring/test_random_models.py FIRST END`.
"""

import collections
import sys

import pytest
import torch
from grammar import make

from psotrain import PSO, PSOTrainer

X = torch.randn(12, 4, generator=torch.Generator().manual_seed(0))
y = torch.arange(12) % 4


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def read(model):
    return torch.cat([parameter.detach().flatten() for parameter in trainable(model)])


def plain(model, loss_fn, positions, seed, rows=slice(None)):
    losses = []
    for position in positions:
        sizes = [parameter.numel() for parameter in trainable(model)]
        for parameter, values in zip(trainable(model), position.split(sizes), strict=True):
            parameter.data.copy_(values.view_as(parameter))
        torch.manual_seed(seed)
        loss = loss_fn(model(X[rows].clone()), y[rows].clone())
        losses.append(loss.item() if torch.is_tensor(loss) else loss)
    return torch.tensor(losses)


def assert_close(got, expected):
    margin = 2e-4 * float(expected.abs().max())
    torch.testing.assert_close(torch.as_tensor(got).reshape(-1), expected, rtol=0, atol=margin)


def edit(model):
    for block in model.blocks:
        block.factor = -1.3
    for buffer in model.buffers():
        buffer.data.neg_()


def hold_trainer(seed):
    (model, loss_fn, _), (twin, twin_loss, _) = make(seed), make(seed)
    method = ["classic", "cooperative"][seed % 2]
    trainer, data = PSOTrainer(model, loss_fn, method=method, particles=4, seed=0), X.clone()
    draws = trainer.state_dict()["order"]["seed"]
    positions = read(model) + 0.3 * torch.randn(3, len(read(model)))
    twin.eval()
    assert_close(trainer.evaluate(positions, data, y), plain(twin, twin_loss, positions, draws))
    for step, rows in enumerate([slice(7), slice(None), slice(None)]):
        if step == 2:
            edit(model), edit(twin)
        loss = trainer.step(data[rows], y[rows])
        assert_close(loss, plain(twin, twin_loss, [read(model)], draws + step, rows))
    result = trainer.fit(data, y, iterations=2, batch_size=6)
    # The weights that it began with were scored on the draws of the first iteration.
    expected = torch.cat([plain(twin, twin_loss, [read(model)], draws + n) for n in (3, 4)])
    assert_close(result.loss, expected[(expected - result.loss).abs().argmin(), None])
    assert torch.equal(data, X)
    assert y.tolist() == [0, 1, 2, 3] * 3
    assert all(parameter.grad is None for parameter in model.parameters())
    return trainer.scorer


def hold_optimizer(seed):
    (model, loss_fn, _), (twin, twin_loss, _) = make(seed), make(seed)
    optimizer = PSO(model.parameters(), method="classic", particles=4, seed=0)
    for step in range(2):
        torch.manual_seed(step)
        loss = optimizer.step(lambda: loss_fn(model(X.clone()), y.clone()))
        assert_close(loss, plain(twin, twin_loss, [read(model)], step))
        if not step:
            swarm = optimizer.state_dict()["swarms"][0]["swarm"]
            expected = plain(twin, twin_loss, swarm["personal_best"][0], step)
            assert_close(swarm["personal_cost"], expected)
        edit(model), edit(twin)
    return optimizer.scorer


@pytest.mark.parametrize("hold", [hold_trainer, hold_optimizer])
# 21447 has a derivative rule of its own, whose effect is too small for the check at its probes.
@pytest.mark.parametrize("seed", [*range(30), 21447])
def test_a_random_model_is_scored_as_by_the_plain_loop(seed, hold):
    print(make(seed)[2])
    hold(seed)


if __name__ == "__main__":
    tally = collections.Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for hold in (hold_trainer, hold_optimizer):
            try:
                tally[hold(seed).name] += 1
            except Exception as error:
                tally["FAILED"] += 1
                print("FAILED", hold.__name__, make(seed)[2], repr(error)[:300])
    print(dict(tally))
