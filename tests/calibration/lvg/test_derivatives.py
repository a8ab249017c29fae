import numpy as np
import pytest

import volstream
from tests.support.chains import make_chain, with_quotes
from volstream.calibration.lvg import linear, pricer, rows
from volstream.calibration.lvg.expiry import LOSS
from volstream.calibration.lvg.loss import quote_loss
from volstream.calibration.lvg.penalty import Anchors, penalty
from volstream.numerics.lanes import WIDTH

SIZE = 200


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("substeps", [1, 3, 8])
def test_jacobian_and_gradient_agree_with_differences(substeps, rough):
    fit, generator = volstream.fit(make_chain(noise=0.5)), np.random.default_rng(0)
    shape, quoted = (
        fit.surface.shape,
        rows.Quoted(*(getattr(fit.targets, name) for name in rows.Quoted._fields)),
    )
    own, model, work = rows.empty_rows(SIZE), pricer.empty_pricer(SIZE), linear.empty_linear(SIZE)
    count = rows.fill_rows(quoted, 1, np.empty((0, 2)), own)
    pricer.begin(model, shape.steps.knots[1], shape.tables[1][1], shape.tables[0][1])
    point = shape.steps.log_variances[1] + 0.1 * generator.standard_normal(WIDTH)
    anchors = Anchors(point + 0.3, point - generator.random(WIDTH), *generator.random((3, WIDTH)))

    def scores_and_objective(coefficients):
        pricer.reprice(model, own, count, substeps, coefficients)
        pricer.rescore(model, own, count, rough)
        objective = quote_loss(LOSS, own, count, model.scores) + penalty(anchors, 2.0, coefficients)
        return np.append(model.scores[:count], objective)

    steps = 1e-6 * np.eye(WIDTH)
    expected = (
        np.array([scores_and_objective(point + h) - scores_and_objective(point - h) for h in steps]).T / 2e-6
    )
    scores_and_objective(point)
    pricer.linearise(model, own, count, substeps, work.jacobian)
    gradient, objective = np.empty(WIDTH), linear.Objective(own, count, count, LOSS, anchors)
    linear.newton_terms(work, objective, 2.0, point, model.scores, True, gradient)
    np.testing.assert_allclose(np.vstack([work.jacobian[:count], gradient]), expected, rtol=1e-5, atol=1e-5)


def test_leverage_is_how_far_a_fair_value_follows_its_own_quote():
    chain = make_chain(days=[91], strikes=15, half_spread=0.1)
    fit = volstream.fit(chain)
    chosen, followed = fit.targets.rows[fit.targets.bid > 0][2:-2], []
    for row in chosen:
        shift = 0.06 * (chain.quotes.strike == chain.quotes.strike[row])
        up, down = (
            volstream.fit(with_quotes(chain, bid=chain.quotes.bid + move, ask=chain.quotes.ask + move))
            for move in (shift, -shift)
        )
        followed.append((up.fair_value[row] - down.fair_value[row]) / 0.12)
    np.testing.assert_allclose(followed, fit.leverage[chosen], atol=0.1)


def test_error_bars_cover_the_truth_without_being_idle():
    clean = make_chain()
    truth, scores = 0.5 * (clean.quotes.bid + clean.quotes.ask), []
    for seed in range(10):
        fit = volstream.fit(make_chain(noise=0.5, seed=seed))
        scores.append(((fit.fair_value - truth) / fit.curve_error)[fit.targets.rows])
    assert 0.6 < np.nanstd(np.concatenate(scores)) < 1.3
