"""`workers=N` without Ray. A worker costs an import of torch, so most tests share one pool."""

import os
import signal
import threading
import time
from contextlib import closing

import pytest
import torch

from psotrain._cluster.pool import open_pool
from psotrain._cluster.remote import score_remotely
from psotrain._scoring.function import FunctionScorer
from psotrain._settings.swarm import Settings

POINTS = torch.arange(16.0)[:, None]


@pytest.fixture(scope="module")
def pool():
    with closing(open_pool(FunctionScorer(sum, False), Settings(workers=2))) as pool:
        yield pool


def score(pool, function, points=POINTS):
    pool.resend(FunctionScorer(function, False))
    return score_remotely(pool, points)


def test_a_slow_point_does_not_hold_up_the_others(pool, tmp_path):
    def waits_for_the_rest(x):
        (tmp_path / str(int(x))).touch()
        deadline = time.monotonic() + 30
        while x == 0 and not (tmp_path / "7").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid()

    # With one share for each worker, point 7 would wait behind point 0.
    workers = score(pool, waits_for_the_rest)
    assert workers[0] != workers[7]
    assert os.getpid() not in workers


def test_a_lambda_gives_what_it_gives_here(pool):
    shift = torch.tensor(0.3)
    assert score(pool, lambda x: (x - shift).sin()).equal((POINTS[:, 0] - shift).sin().double())


def test_tensors_of_every_kind_arrive_as_they_left(pool):
    class Mirror:
        def score(self, tensor):
            return tensor

    table = torch.arange(12.0).view(3, 4)
    kinds = [table.T, table[:, 1], table[0, 0], table[:0], table > 4, table.bfloat16()]
    kinds += [table.half(), table.long(), table.to_sparse(), table[:1].expand(2, 4)]
    pool.resend(Mirror())
    torch.testing.assert_close(pool.map([(each,) for each in kinds]), kinds, rtol=0, atol=0)


def test_a_workers_exception_reaches_the_user_and_the_pool_goes_on(pool):
    class OutOfRange(Exception):
        pass

    def picky(x):
        if x == 3:
            raise OutOfRange("no simulation at 3")
        return x

    with pytest.raises(OutOfRange, match="no simulation at 3") as caught:
        score(pool, picky)
    assert "in picky" in caught.value.__notes__[-1]
    assert score(pool, lambda x: -x).tolist() == (-POINTS[:, 0]).tolist()


def test_shared_arguments_reach_every_call_and_a_kept_one_travels_once(pool):
    class Echo:
        def score(self, kept, fresh, own):
            kept.append(own)
            return fresh.sum().item() + own, len(kept)

    pool.resend(Echo())
    kept, fresh = pool.share([]), torch.zeros(50_000)
    for level in (1, 2, 3):
        answers = pool.map([(0,), (1,)], (kept, fresh.fill_(level)))
        assert [value for value, _ in answers] == [50_000 * level, 50_000 * level + 1]
    assert max(seen for _, seen in answers) >= 3


def test_ctrl_c_spares_a_worker_and_a_killed_one_is_replaced(pool, tmp_path):
    def signalled(x):
        os.kill(os.getpid(), signal.SIGINT)
        if x == 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    assert score(pool, signalled).tolist() == POINTS[:, 0].tolist()
    assert (tmp_path / "killed").exists()


def test_what_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be pickled.*lock"):
        open_pool(FunctionScorer(lambda x: lock.locked(), False), Settings(workers=2))
