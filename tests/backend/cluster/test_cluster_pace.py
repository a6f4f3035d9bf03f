"""Stalls, with and without a tree, of real worker processes that these tests started."""

import asyncio
import os

import numpy as np
import pytest
from cluster_support import (
    PAUSE,
    assert_nothing_is_left,
    assert_same_states,
    consensus,
    dispatch,
    first_worker_pauses,
    longest_absence,
    updates_by_slot,
)
from support import assert_agrees_with_cvxpy

from asynppg.backend.cluster import checkpoint, local_client

distributed = pytest.importorskip("distributed")
from asynppg.backend.cluster import assignment, pool, tree, wire  # noqa: E402

pytestmark = [
    pytest.mark.xdist_group("cluster_pace"),
    pytest.mark.skipif(os.name != "posix", reason="the tests send POSIX signals"),
    pytest.mark.filterwarnings("ignore:Asyn-PPG was stopped at max_slots"),
]
SHARDS = 16
RECORDED = {"method": "restarted", "tol": 0, "max_slots": 70, "history": "ticks"}


@pytest.fixture(scope="module")
def client():
    with local_client(2) as started:
        dispatch().solve(client=started)  # The workers load their code.
        yield started


@pytest.fixture
def in_a_tree(client, monkeypatch):
    """Four groups. The first worker has the first member of each, and the second the others."""
    first, second = sorted(client.nthreads())
    seats = [second if shard % 4 else first for shard in range(SHARDS)]
    monkeypatch.setattr(assignment, "_seats", lambda *_: seats)


def ring(agents):
    return consensus([(k, (k + 1) % agents) for k in range(agents)], agents, size=3)


def test_a_stopped_worker_holds_up_no_check_restart_or_checkpoint(client, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda _: True)
    here, there, again = ring(8), ring(8), ring(8)
    with first_worker_pauses(client, monkeypatch):
        there.solve(client=client, **RECORDED)
    updates = updates_by_slot(there)
    assert there.result.lost_workers == 0 and longest_absence(updates[:, 0]) >= PAUSE
    assert updates[updates[:, 0] == 0, -1].all()
    here.solve(network=there.result.network, **RECORDED)
    again.solve(network=there.result.network, client=client, **RECORDED)
    for replay in (here, again):
        assert_same_states(replay.result.history, there.result.history)
        assert (updates_by_slot(replay) == updates).all()
    assert_nothing_is_left(client)


def test_a_group_goes_on_without_the_member_that_serves_it(client, in_a_tree, monkeypatch):
    here, there = ring(SHARDS), ring(SHARDS)
    with first_worker_pauses(client, monkeypatch):
        there.solve(client=client, **RECORDED)
    updates = updates_by_slot(there)
    assert longest_absence(updates[:, 0]) >= PAUSE
    assert np.count_nonzero(updates[updates[:, 0] == 0, 1:4]) >= 3 * PAUSE / 2
    here.solve(network=there.result.network, **RECORDED)
    assert_same_states(here.result.history, there.result.history)
    assert_nothing_is_left(client)


def test_a_tree_spares_this_process_most_messages(client, in_a_tree, monkeypatch):
    written, put = [], pool.Workers._put

    def note(workers, messages):
        written.extend(messages)
        put(workers, messages)

    monkeypatch.setattr(pool.Workers, "_put", note)
    problem = ring(SHARDS)
    assert_agrees_with_cvxpy(problem, method="restarted", client=client)
    assert len(written) < 0.6 * problem.result.messages / 2


def _refuse_peers(is_refusing):
    async def refuse(*_, **__):
        raise OSError("no route")

    tree.connect = refuse if is_refusing else distributed.comm.connect


def test_workers_that_cannot_reach_each_other_are_written_to_directly(client, in_a_tree):
    client.run(_refuse_peers, True)
    try:
        problem = ring(SHARDS)
        assert_agrees_with_cvxpy(problem, method="restarted", client=client)
    finally:
        client.run(_refuse_peers, False)
    assert problem.result.lost_workers == 0
    assert_nothing_is_left(client)


def test_letters_that_come_twice_and_out_of_order_are_acted_on_once_and_in_order():
    done, replies = [], []
    inbox = tree.Inbox(done.append)
    for number in np.random.default_rng(0).permutation(2 * list(range(10))).tolist():
        answered = len(done)
        inbox.receive((7, number, 0, bytes([number])), replies.append)
        for request in done[answered:]:
            inbox.answer(request * 2)
    assert done == [bytes([number]) for number in range(10)]
    assert sorted(replies) == sorted(2 * [(7, k, bytes([k, k])) for k in range(10)])


def test_a_connection_that_is_not_tcp_carries_the_payloads_too():
    payloads = [b"", b"small", bytes(2_000_000)]

    async def echo(comm):
        outbox = wire.Outbox()
        await wire.exchange(comm, outbox, outbox.put)

    async def send_and_hear():
        outbox, heard = wire.Outbox(), asyncio.Queue()

        async def hear_all():
            return [await heard.get() for _ in payloads]

        for payload in payloads:
            outbox.put(payload)
        async with distributed.comm.listen("inproc://", echo) as listener:
            comm = await distributed.comm.connect(listener.contact_address)
            return await wire.first_of(wire.exchange(comm, outbox, heard.put_nowait), hear_all())

    assert asyncio.run(send_and_hear()) == payloads
