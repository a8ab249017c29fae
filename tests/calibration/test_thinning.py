from dataclasses import replace

import numpy as np
import pytest

from tests.support.chains import make_chain
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.quote_loss import WEIGHTINGS, QuoteLoss
from volstream.calibration.targets import targets_of
from volstream.calibration.thinning import thin


@pytest.fixture(scope="module")
def targets():
    return targets_of(take_snapshot(make_chain(days=range(5, 400, 15), strikes=81)))


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_loss_on_the_few_estimates_the_loss_on_all(targets, weighting):
    def loss(quotes):
        return (QuoteLoss.of(quotes, weighting).residuals(1.1 * quotes.mid) ** 2).sum()

    few = thin(targets, 8, 15)
    assert len(few.years) == 8
    assert len(few) <= 8 * 17
    assert loss(few) == pytest.approx(loss(targets), rel=0.15)


def test_a_small_chain_is_left_as_it_is(targets):
    same = thin(targets, None, 100)
    assert np.array_equal(same.rows, targets.rows)
    assert same.weight == pytest.approx(targets.weight)


def test_an_expiry_stays_whole_where_its_runs_would_be_too_short(targets):
    assert len(thin(targets, None, 40)) < len(thin(targets, None, 40, shortest_run=3)) == len(targets)
    assert np.array_equal(thin(targets, None, 10, shortest_run=3).rows, thin(targets, None, 10).rows)


def test_a_wrong_quote_is_not_chosen(targets):
    wrong = np.isin(targets.rows, thin(targets, 8, 15).rows) & (targets.bid > 0)
    spoiled = replace(targets, bid=targets.bid * (1 + wrong), ask=targets.ask * (1 + wrong))
    assert not np.isin(thin(spoiled, 8, 15).rows, targets.rows[wrong]).any()


def test_a_lone_ask_is_only_an_upper_bound(targets):
    loss, lone = QuoteLoss.of(targets), targets.bid == 0
    assert lone.any()
    assert not loss.residuals(0.1 * targets.ask)[lone].any()
    assert (loss.residuals(1.1 * targets.ask)[lone] > 0).all()
