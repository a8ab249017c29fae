import numpy as np

from tests.support.chains import make_chain, with_quotes
from volstream.calibration.prepare import take_snapshot
from volstream.calibration.row_errors import Bars
from volstream.calibration.targets import targets_of


def test_errors_are_interpolated_within_an_expiry_and_absent_from_an_unfitted_one():
    chain = make_chain(days=(30, 91))
    first, strikes = chain.quotes.expiry == chain.quotes.expiry[0], chain.quotes.strike
    quoted = ~first & (np.abs(strikes - 100) < 15) & (np.random.default_rng(0).random(len(chain)) < 0.5)
    snapshot = take_snapshot(with_quotes(chain, ask=np.where(quoted, chain.quotes.ask, np.nan)))
    targets = targets_of(snapshot)
    errors = np.random.default_rng(1).random(len(targets))

    bars = Bars.of_curve(snapshot, targets, errors)
    spread = bars.at(snapshot, snapshot.starts, strikes, chain.quotes.is_call, np.zeros(len(chain)))

    unit = snapshot.curve.forwards[1] * snapshot.curve.discounts[1]
    np.testing.assert_allclose(
        spread[~first], unit * np.interp(strikes[~first], strikes[targets.rows], errors)
    )
    assert np.isnan(spread[first]).all()
