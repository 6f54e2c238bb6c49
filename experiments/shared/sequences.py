"""Sequences to learn from, none of which needs a download, and small networks for them."""

from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from experiments.shared.datasets import Split

LETTERS, WINDOW = 64, 32


def text() -> Split:
    """The help pages that come with Python, in lower case; to predict each next character.

    A passage that stands on several pages is taken once. Every tenth passage is for the test.
    """
    pages = "\n\n".join(topics.values()).lower()
    passages = list(dict.fromkeys(" ".join(each.split()) for each in pages.split("\n\n")))
    whole = " ".join(passages)
    common = sorted(sorted(set(whole)), key=whole.count, reverse=True)[: LETTERS - 1]
    numbers = {letter: number for number, letter in enumerate(common, 1)}

    def windows(held_out: bool) -> tuple[Tensor, Tensor]:
        own = " ".join(each for n, each in enumerate(passages) if (n % 10 == 0) == held_out)
        cut = torch.tensor([numbers.get(letter, 0) for letter in own]).unfold(0, WINDOW + 1, WINDOW)
        return cut[:, :-1].contiguous(), cut[:, 1:].contiguous()

    return Split(windows(False), windows(True))


def sine(seed: int) -> Split:
    """Twenty values of a sine, 0.3 apart and at a random phase, and the next one."""
    phases = 2 * torch.pi * torch.rand(3000, 1, generator=torch.Generator().manual_seed(seed))
    waves = (phases + 0.3 * torch.arange(21)).sin()
    return Split(*((part[:, :20].clone(), part[:, 20:].clone()) for part in waves.split(2000)))


def next_letter_loss(scores: Tensor, letters: Tensor) -> Tensor:
    return F.cross_entropy(scores.flatten(0, 1), letters.flatten())


class RecurrentWriter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.letters, self.head = nn.Embedding(LETTERS, 32), nn.Linear(64, LETTERS)
        self.lstm = nn.LSTM(32, 64, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.lstm(self.letters(x))[0])


class TransformerWriter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.letters, self.places = nn.Embedding(LETTERS, 32), nn.Embedding(WINDOW, 32)
        self.block = nn.TransformerEncoderLayer(32, 2, 64, dropout=0.0, batch_first=True)
        self.head = nn.Linear(32, LETTERS)
        self.mask = nn.Transformer.generate_square_subsequent_mask(WINDOW)

    def forward(self, x: Tensor) -> Tensor:
        flow = self.letters(x) + self.places(torch.arange(WINDOW))
        return self.head(self.block(flow, self.mask, is_causal=True))
