"""Lag, loss and outages: their options, their statistics, and the channel that applies them."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import asynppg as ap
from asynppg.backend.network.channel import Channel, Ports
from asynppg.backend.network.delivery import DOWN, LOST, MISSED, UP
from asynppg.modeling.solving.options import make_schedule


def units(count=6):
    x, y = cp.Variable(count - 1), cp.Variable()
    agents = [ap.Population("unit", cost=cp.sum_squares(x)), ap.Agent("town", cost=cp.square(y))]
    return ap.Problem(agents, [cp.sum(x) + y == 1])


def schedule_of(network, count=6):
    return make_schedule(network, units(count)._declaration)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lag": -1}, "lag must be a whole number"),
        ({"lag": 1.5}, "lag must be a whole number"),
        ({"lag": True}, "lag must be a whole number"),
        ({"lag": 10**6}, "over the limit"),
        ({"loss": 1}, "use outages"),
        ({"loss": 30}, "write 0.3"),
        ({"loss": -0.1}, "at least 0"),
        ({"loss": float("nan")}, "chance"),
        ({"loss": "0.3"}, "chance"),
        ({"outages": [(1, 5)]}, "must map agents' names"),
        ({"outages": {0: [(1, 5)]}}, "must map agents' names"),
        ({"outages": {"town": (1, 5)}}, r"'town' must be a list of \(first slot, last slot\)"),
        ({"outages": {"town": [(5, 1)]}}, r"include \(5, 1\)"),
        ({"outages": {"town": [(-2, 1)]}}, "counted from 1"),
        ({"outages": {"town": [(1, 2.5)]}}, "whole slots"),
        ({"outages": {"town": [(1, float("nan"))]}}, "whole slots"),
        ({"outages": {"town": [(1, 2), (3,)]}}, "'town' must hold numbers"),
        ({"latency": 2}, "Did you mean 'lag'"),
    ],
)
def test_bad_values_are_refused(options, words):
    with pytest.raises(ap.ModelError, match=words):
        ap.Network(**options)


def test_an_outage_must_name_an_agent():
    problem = units()
    with pytest.raises(ap.ModelError, match="outages names 'twon'.*Did you mean 'town'"):
        problem.solve(network=ap.Network(outages={"twon": [(1, 2)]}))
    assert problem.variables()[0].value is None


def test_a_lag_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(ap.ModelError, match="Lower lag"):
        units(20_000).solve(network=ap.Network(lag=10_000))


def test_a_network_prints_as_it_is_written_and_an_older_pickle_opens():
    network = ap.Network(lag=2, loss=0.1, outages={"town": [(3, 9)]}, seed=4)
    assert repr(eval("ap." + repr(network))) == repr(network)
    older = ap.Network(4, 2)
    for name in ("lag", "loss", "outages"):
        del vars(older)[name]
    assert repr(pickle.loads(pickle.dumps(older))) == repr(ap.Network(4, 2))


def test_each_message_has_its_own_fate():
    schedule = schedule_of(ap.Network(lag=3, loss=0.25, seed=7))
    down, up = (schedule.lateness(way, 0, 5_000, range(6)) for way in (DOWN, UP))
    for late in (down, up):
        shares = [(late == value).mean() for value in (LOST, 0, 1, 2, 3)]
        assert shares == pytest.approx([0.25] + [0.75 / 4] * 4, abs=0.01)
    series = np.column_stack([down[1:], up[1:], down[:-1]])
    assert np.abs(np.corrcoef(series.T) - np.eye(18)).max() < 0.06
    assert np.array_equal(schedule.lateness(UP, 100, 7, range(2, 5)), up[100:107, 2:5])
    other = schedule_of(ap.Network(lag=3, loss=0.25, seed=8))
    assert not np.array_equal(other.lateness(UP, 0, 5_000, range(6)), up)
    age = np.arange(5_000)[:, None] - schedule.newest_heard(UP, 5_000, range(6))
    assert age.mean() == pytest.approx(schedule.mean_age, rel=0.03)
    assert age.max() <= schedule.staleness


def test_outages_count_from_one_include_both_ends_and_may_overlap():
    outages = {"unit": [(3, 4)], "unit[1]": [(9, np.inf), (0, 1), (4, 6)], "town": []}
    schedule = schedule_of(ap.Network(3, outages=outages))
    away = np.zeros((12, 6), dtype=bool)
    away[2:4, :5] = away[0, 1] = away[3:6, 1] = away[8:, 1] = True
    assert np.array_equal(schedule.clock(0, 12).any(axis=2), ~away)
    for way in (DOWN, UP):
        assert np.array_equal(schedule.lateness(way, 0, 12, range(6)) == MISSED, away)


@pytest.mark.parametrize("slot_width", [1, 3])
def test_a_round_trip_ends_when_the_last_answer_is_heard(slot_width):
    faults = {"lag": 4, "loss": 0.4, "outages": {"town": [(12, 40)], "unit[0]": [(5, 6)]}}
    schedule = schedule_of(ap.Network(slot_width, slot_width - 1, **faults))
    down, up = (schedule.newest_heard(way, 150, range(6)) for way in (DOWN, UP))
    first_tick = schedule.clock(0, 150).argmax(axis=2)
    for first in range(60):
        heard = (down >= first).argmax(axis=0)
        ready = heard + 1 + (first_tick[heard, np.arange(6)] > 0)
        assert schedule.round_trip(first).slots == (up >= ready).argmax(axis=0).max() - first


@pytest.mark.parametrize("with_sums", [False, True])
@pytest.mark.parametrize("wait", [0, 1])
def test_the_channel_delivers_what_a_queue_of_messages_would(wait, with_sums):
    schedule, slots = schedule_of(ap.Network(lag=3, loss=0.4, seed=2)), 80
    owner, row = np.array([0, 0, 2, 5, 5]), np.array([0, 1, 1, 0, 2])
    channel = Channel(Ports.of(owner, row), 3, schedule, wait, 100 * with_sums)
    # Row 0 of each is what everyone knows at the start.
    loads, prices = (np.random.default_rng(n).normal(size=(slots + 1, n)) for n in (5, 3))
    channel.settle(prices[0], loads[0])
    got_up, got_down, totals = [], [], np.zeros(3)
    for slot in range(slots):
        channel.loads = loads[slot + 1]
        channel.to_coordinator(slot, totals)
        got_up.append(channel.up.used.copy())
        got_down.append(channel.to_agents(slot, prices[slot + 1]).copy())
        assert totals == pytest.approx(np.bincount(row, got_up[-1]))
    for way, held_back, sent, got in (
        (UP, wait, loads, got_up),
        (DOWN, 0, prices[:, row], got_down),
    ):
        late = schedule.lateness(way, held_back, slots, range(6))[:, owner]
        arrival = np.where(late < 0, np.inf, np.arange(slots)[:, None] + held_back + late)
        for port in range(5):
            newest = np.array(
                [1 + max(np.flatnonzero(arrival[:, port] <= k), default=-1) for k in range(slots)]
            )
            expected = sent[newest, port]
            if with_sums:
                so_far = np.cumsum(sent[:, port]) - sent[0, port]
                estimate = so_far[newest] + (np.arange(1, slots + 1) - newest) * expected
                expected = np.diff(estimate, prepend=0.0)
            assert np.array(got)[:, port] == pytest.approx(expected)
