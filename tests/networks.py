"""Small networks and data, and the plain loop that every fast path is held against."""

import copy

import torch
from torch import nn
from torch.nn import functional as F


def mlp(*sizes, activation=nn.Tanh, seed=0):
    torch.manual_seed(seed)
    layers = []
    for index in range(len(sizes) - 1):
        layers += [nn.Linear(sizes[index], sizes[index + 1]), activation()]
    return nn.Sequential(*layers[:-1])


def blobs(rows=60, features=4, classes=3, seed=0):
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(rows) % classes
    centres = 1.5 * torch.randn(classes, features, generator=torch.Generator().manual_seed(99))
    return centres[y] + torch.randn(rows, features, generator=generator), y


def flat(model):
    return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])


def nearby(model, count=5, spread=0.3):
    start = flat(model)
    noise = torch.randn(count, len(start), generator=torch.Generator().manual_seed(1))
    return start + spread * noise.to(start.dtype)


def call(model, X):
    if isinstance(X, dict):
        return model(**X)
    return model(*X) if isinstance(X, tuple) else model(X)


def plain_losses(model, loss_fn, positions, X, y):
    model, losses = copy.deepcopy(model).eval(), []
    for position in positions:
        trainable = [p for p in model.parameters() if p.requires_grad]
        with torch.no_grad():
            for p, values in zip(
                trainable, position.split([p.numel() for p in trainable]), strict=True
            ):
                p.copy_(values.view_as(p))
            losses.append(float(loss_fn(call(model, X), y)))
    return torch.tensor(losses, dtype=positions.dtype)


class Net(nn.Module):
    """A hand-written module: `forward(self, *inputs)` over the given parts."""

    def __init__(self, forward, **parts):
        super().__init__()
        self.run = forward
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, *inputs, **named):
        return self.run(self, *inputs, **named)


class Sign(nn.Module):
    def forward(self, x):
        return torch.sign(x)


def _frozen(module):
    return module.requires_grad_(False)


def _two(forward):
    return Net(forward, a=nn.Linear(4, 6), b=nn.Linear(6, 3))


def _tied():
    model = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4), nn.Linear(4, 3))
    model[2].weight = model[0].weight
    return model


def _batch_norm():
    model = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.ReLU(), nn.Linear(6, 3))
    model(torch.randn(20, 4))
    return model


def _convolutional(*middle, features):
    stem = nn.Unflatten(1, (1, 2, 2)), nn.Upsample(scale_factor=3), nn.Conv2d(1, 3, 3, padding=1)
    return nn.Sequential(*stem, *middle, nn.Flatten(), nn.Linear(features, 3))


#: Models from (rows, 4) to (rows, 3), each with the scorer that whole networks should get.
MODELS = {
    "linear": ("dense chain", lambda: nn.Linear(4, 3)),
    "deep": ("dense chain", lambda: mlp(4, 6, 5, 4, 3, activation=nn.ReLU)),
    "gelu": ("dense chain", lambda: mlp(4, 6, 3, activation=nn.GELU)),
    "sign": ("dense chain", lambda: mlp(4, 6, 3, activation=Sign)),
    "in place": ("dense chain", lambda: mlp(4, 6, 3, activation=lambda: nn.ELU(inplace=True))),
    "no bias": (
        "dense chain",
        lambda: nn.Sequential(nn.Linear(4, 6, False), nn.Sigmoid(), nn.Linear(6, 3, False)),
    ),
    "dropout": (
        "dense chain",
        lambda: nn.Sequential(nn.Linear(4, 6), nn.ReLU(), nn.Dropout(), nn.Linear(6, 3)),
    ),
    "last activation": ("dense chain", lambda: nn.Sequential(*mlp(4, 6, 3), nn.Sigmoid())),
    "softmax head": ("dense chain", lambda: nn.Sequential(*mlp(4, 6, 3), nn.Softmax(1))),
    "hand-written": (
        "dense chain",
        lambda: _two(lambda s, x: s.b(2 * F.relu(s.a(x.view(x.size(0), -1))) - 1)),
    ),
    "step": ("dense chain", lambda: _two(lambda s, x: s.b((s.a(x) > 0).to(x.dtype)))),
    "frozen first": (
        "dense chain",
        lambda: nn.Sequential(_frozen(_batch_norm()), nn.Tanh(), *mlp(3, 5, 3)),
    ),
    "frozen middle": (
        "dense chain",
        lambda: nn.Sequential(
            nn.Linear(4, 5), nn.Tanh(), _frozen(nn.Linear(5, 4)), nn.Linear(4, 3)
        ),
    ),
    "convolution": (
        "convolution chain",
        lambda: _convolutional(nn.ReLU(), nn.MaxPool2d(2), features=27),
    ),
    "two convolutions": (
        "convolution chain",
        lambda: _convolutional(
            nn.Tanh(),
            nn.Conv2d(3, 2, 3, 2),
            nn.ReLU(),
            nn.AvgPool2d(2),
            nn.Conv2d(2, 4, 1),
            features=4,
        ),
    ),
    "1-D convolutions": (
        "convolution chain",
        lambda: nn.Sequential(
            nn.Unflatten(1, (2, 2)),
            *(nn.Conv1d(2, 3, 3, padding="same", bias=False), nn.GELU(), nn.Conv1d(3, 2, 1)),
            *(nn.Flatten(), nn.Tanh(), *mlp(4, 5, 3)),
        ),
    ),
    "grouped convolution": (
        "vmap",
        lambda: _convolutional(nn.Conv2d(3, 3, 6, groups=3), features=3),
    ),
    "batch norm": ("vmap", _batch_norm),
    "softmax inside": ("vmap", lambda: mlp(4, 6, 3, activation=lambda: nn.Softmax(1))),
    "skip": ("vmap", lambda: _two(lambda s, x: s.b(s.a(x).tanh()) + x[:, :3])),
    "tied": ("vmap", _tied),
    "used twice": (
        "vmap",
        lambda: Net(lambda s, x: s.a(s.a(x).tanh())[:, :3], a=nn.Linear(4, 4)),
    ),
    "transposed": (
        "vmap",
        lambda: Net(lambda s, x: F.linear(s.a(x), s.a.weight.T)[:, :3], a=nn.Linear(4, 2)),
    ),
    "weight norm": ("vmap", lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 3))),
    "attention": (
        "vmap",
        lambda: Net(
            lambda s, x: s.b(s.a(x.view(-1, 2, 2)).flatten(1)),
            a=nn.TransformerEncoderLayer(2, 1, 4, dropout=0.0, batch_first=True),
            b=nn.Linear(4, 3),
        ),
    ),
    "embedding": (
        "vmap",
        lambda: Net(lambda s, x: s.a((x > 0).long()).mean(1), a=nn.Embedding(2, 3)),
    ),
    "lstm": (
        "loop",
        lambda: Net(lambda s, x: s.a(x[..., None])[0][:, -1], a=nn.LSTM(1, 3, batch_first=True)),
    ),
    "if on a value": (
        "loop",
        lambda: _two(lambda s, x: s.b(s.a(x)) * (2 if s.a.bias.sum() > 0 else -1)),
    ),
    "leaves torch": (
        "loop",
        lambda: _two(lambda s, x: s.b(torch.from_numpy(s.a(x).detach().numpy().clip(0)))),
    ),
}
CHAINS = [name for name, (scorer, _) in MODELS.items() if scorer.endswith("chain")]


def build(name):
    torch.manual_seed(0)
    return MODELS[name][1]()
