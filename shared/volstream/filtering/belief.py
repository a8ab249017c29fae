"""What the filters believe of one market, and how a return and a surface change that."""

import math
from typing import Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from volstream.filtering.activity import Observation, after_move, leverage, persistence
from volstream.filtering.dynamics import VarianceDynamics
from volstream.filtering.forecast import LONG_YEARS, Outlook, Record
from volstream.filtering.gaps import GapRatios, burst_rate
from volstream.filtering.noise import FIRST_ERROR, Noise
from volstream.filtering.observations import WEEK, Level, Move
from volstream.filtering.particles import Cloud, Filtered, step
from volstream.filtering.regimes import high_after
from volstream.filtering.renewal import FIRST_HIGH_PROBABILITY, Parameters
from volstream.filtering.signals import BURST
from volstream.filtering.stored import Floats, Stored
from volstream.market.clock import SECONDS_PER_YEAR

_JUMP = 3.0  # errors of the surface's short-dated variance
# The proposal is linear. It needs a surface's error to be at least this share of the activity's step.
_LEAST_ERROR_SHARE = 0.1
_RETURNS_FIRST_ERROR = 0.3
# Realised variance changes faster within a day than options' rates allow. For the cloud that sees returns
# alone, the log variance moves at least this much at each, which is a memory of some twenty returns.
_RETURN_STEP = 0.08
# From second to second a forward sticks inside the spreads and then jumps, which looks like a change of
# regime. So the filters behind the signals take returns that are gathered over at least this long.
_GATHERED_YEARS = 9.5 / SECONDS_PER_YEAR
_SURELY_LOW = 0.1


class Particles(Stored):
    variances: Floats
    log_weights: Floats

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.variances) != len(self.log_weights) or self.variances.min() <= 0:
            raise ValueError("each particle needs a variance above zero and a weight")
        if self.log_weights.max() > 1e-6 or abs(np.exp(self.log_weights).sum() - 1) > 1e-6:
            raise ValueError("the particles' weights must sum to one")
        return self

    @classmethod
    def of(cls, cloud: Cloud) -> "Particles":
        return cls.model_construct(variances=cloud.activity, log_weights=cloud.log_weights)

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.variances, self.log_weights)

    def redrawn(self, count: int, generator: Generator) -> "Particles":
        weights = np.exp(self.log_weights)
        return self.of(Cloud.of(generator.choice(self.variances, count, p=weights / weights.sum())))


class Pending(Stored):
    """A step of the joint filter that waits for its surface, so that one proposal can use both."""

    years: PositiveFloat  # of variance time
    move: Move | None  # on the options' scale
    leverage_years: NonNegativeFloat = 0.0
    expected: PositiveFloat | None = None  # the variance, given the move


class Belief(Stored):
    parameters: Parameters
    on_clock: bool = False  # the ratios are of returns that were scaled by the market's sessions
    gaps: GapRatios = GapRatios()
    gathered: Move | None = None
    gathered_gaps: GapRatios = GapRatios()
    joint: Particles  # given returns and options
    returns_only: Particles
    pending: Pending | None = None
    effective_sample_size: PositiveFloat
    high_probability: float = Field(FIRST_HIGH_PROBABILITY, ge=0, le=1)
    calm_variance: PositiveFloat  # the options', when the low state last held
    surprise: NonNegativeFloat = 0.0
    is_settled: bool = False  # enough returns over the latest kind of gap have been seen to judge one
    leverage: float = 0.0  # the change of the variance for a unit of log return
    horizon: PositiveFloat = WEEK  # of the last surface's short-dated variance
    noise: Noise = Noise()
    record: Record = Record()

    @property
    def dynamics(self) -> VarianceDynamics:
        return self.parameters.variance.with_shocks(self.noise.pace.value, self.leverage)

    def outlook(self, variance: float, years: float) -> Outlook:
        """For a forecast over `years`, from the joint cloud's mean `variance`."""
        pace = self.record.pace if years >= LONG_YEARS else self.noise.pace
        return Outlook.model_construct(
            dynamics=self.parameters.variance.with_shocks(pace.value, self.leverage),
            variance=variance,
            horizon=self.horizon,
            doubt=self.noise.doubt,
            noise=self.noise.error**2,
            stress=pace.stress,
        )

    @classmethod
    def first(cls, short: Level, micros: int, particles: int, generator: Generator) -> Self:
        joint, returns_only = (
            Particles.of(Cloud.around(short.variance, error, particles, generator))
            for error in (FIRST_ERROR, _RETURNS_FIRST_ERROR)
        )
        return cls(
            # Underlyings that start together would otherwise renew together, and hold each other up.
            parameters=Parameters.first(short, micros, head_start=generator.uniform()),
            joint=joint,
            returns_only=returns_only,
            effective_sample_size=particles,
            calm_variance=short.variance,
        )

    def after_return(
        self, years: float, move: Move | None, move_years: float, generator: Generator
    ) -> tuple[Self, float]:
        """Also the variance that is now expected, over what time and leverage alone would have made it.

        `years` since the last snapshot, and the `move_years` that the move spans, are of variance time.
        """
        belief = self.after_surface(None, generator)
        belief = belief.changed(record=belief.record.changed(years=belief.record.years + years))
        dynamics = belief.dynamics
        expected = dynamics.expected(belief.joint.cloud.mean(), years)
        if move is None:
            return belief.changed(
                surprise=0.0, pending=Pending(years=years, move=None, expected=expected)
            ), 1.0
        scaled, surprise, gaps = belief._rescaled(move, belief.gaps, expected)
        # Leverage acts on the return as it was, but not on the noise of quotes that a ratio above one shows.
        span = move_years * min(belief.gaps.ratio(move.years), 1.0)
        pending = Pending(years=years, move=scaled, leverage_years=span)
        given_move = _advance(belief.joint, dynamics, pending, generator).mean
        model = dynamics.model(expected, move.years)
        size = leverage(model, span)
        root = math.sqrt(max(expected - size**2, 0.25 * expected))
        news = given_move / after_move(root, size, model, scaled.log_return, move.years, move.noise) ** 2
        belief = belief.changed(pending=pending.changed(expected=given_move), surprise=surprise, gaps=gaps)
        gathered = belief.gathered.then(move) if belief.gathered else move
        if gathered.years < _GATHERED_YEARS:
            return belief.changed(gathered=gathered), news
        return belief._after_gathered(gathered, expected, generator), news

    def _rescaled(self, move: Move, gaps: GapRatios, variance: float) -> tuple[Move, float, GapRatios]:
        """The move on the options' scale, its size in deviations, and the ratios once they have seen it."""
        scaled = move.changed(log_return=move.log_return / math.sqrt(gaps.ratio(move.years)))
        surprise = abs(scaled.log_return) / math.sqrt(variance * move.years + move.noise**2)
        in_burst = not 1 / BURST < self.returns_only.cloud.mean() / variance < BURST
        return scaled, surprise, gaps.learn(move.years, surprise, in_burst)

    def _after_gathered(self, move: Move, variance: float, generator: Generator) -> Self:
        """The two filters that see only returns. Rescaled, ordinary returns have the options' `variance`."""
        scaled, _, gaps = self._rescaled(move, self.gathered_gaps, variance)
        seen = Pending(years=move.years, move=(clear := scaled.clarified(variance)))
        high = high_after(self.parameters.regimes.log_joint(clear)[0], self.high_probability)
        brisk = self.parameters.variance.brisk(self.returns_only.cloud.mean(), move.years, _RETURN_STEP)
        rate = 1.0 if high < _SURELY_LOW else burst_rate(move.years)
        belief = self.changed(
            gathered=None,
            gathered_gaps=gaps,
            is_settled=self.gathered_gaps.is_settled(move.years),
            high_probability=high if math.isfinite(high) else self.high_probability,
            returns_only=Particles.of(_advance(self.returns_only, brisk, seen, generator).cloud),
            calm_variance=self.calm_variance + rate * (variance - self.calm_variance),
        )
        is_first_settled = gaps.any_settled and not self.gathered_gaps.any_settled
        return belief._restarted(variance, generator) if is_first_settled else belief

    def _restarted(self, variance: float, generator: Generator) -> Self:
        """The first returns define what is ordinary. Forget how they looked until then."""
        cloud = Cloud.around(variance, _RETURNS_FIRST_ERROR, len(self.joint.variances), generator)
        has_risen = variance > BURST * self.calm_variance
        high = self.high_probability if has_risen else FIRST_HIGH_PROBABILITY
        return self.changed(returns_only=Particles.of(cloud), high_probability=high)

    def after_surface(self, short: Level | None, generator: Generator) -> Self:
        if (pending := self.pending) is None:
            return self
        dynamics, noise, error = self.dynamics, self.noise, self.noise.error
        if short and pending.expected:
            own = 1 - dynamics.rho**2 * (pending.move is not None)
            diffusion = own * dynamics.diffusion(pending.expected, pending.years, short.horizon)
            miss = math.log(short.variance / dynamics.implied(pending.expected, short.horizon))
            noise, error = noise.learn(miss, diffusion), max(error, _LEAST_ERROR_SHARE * math.sqrt(diffusion))
        filtered = _advance(self.joint, dynamics, pending, generator, short, error)
        cloud = filtered.cloud
        miss = math.log(dynamics.implied(filtered.mean, short.horizon) / short.variance) if short else 0.0
        if short and abs(miss) > _JUMP * error:
            # A diffusion cannot follow a jump in implied vol, so the cloud starts again where it landed.
            cloud = Cloud.around(dynamics.variance_behind(short), error, len(cloud.activity), generator)
        return self.changed(
            joint=Particles.of(cloud),
            pending=None,
            effective_sample_size=filtered.effective_sample_size,
            noise=noise,
        )

    def on_surface(self, short: Level, parameters: Parameters, ssr: float) -> Self:
        """With new parameters, and the leverage that moves the short-dated variance as the `ssr` says."""
        old, new, belief = self.parameters.variance, parameters.variance, self
        if new is not old:  # the same options stand for another variance now
            variance = self.joint.cloud.mean()
            shown = short.changed(variance=old.implied(variance, short.horizon))
            scaled = self.joint.variances * (new.variance_behind(shown) / variance)
            belief = self.changed(joint=self.joint.changed(variances=scaled))
        leverage = ssr * short.slope / persistence(new.kappa, short.horizon)
        belief = belief.changed(parameters=parameters, leverage=leverage, horizon=short.horizon)
        if not belief.record.is_due:
            return belief
        belief = belief.changed(record=belief.record.scored(short.variance))
        waiting = belief.outlook(belief.joint.cloud.mean(), LONG_YEARS)
        return belief.changed(record=belief.record.changed(waiting=waiting, years=0.0))

    def with_clock(self, on_clock: bool) -> Self:
        """Ratios that were learned on calendar time would count nights and weekends twice on a clock."""
        if on_clock == self.on_clock:
            return self
        gaps = GapRatios.first(on_clock)
        return self.changed(on_clock=on_clock, gaps=gaps, gathered_gaps=gaps, gathered=None, is_settled=False)

    def resized(self, particles: int, generator: Generator) -> Self:
        """After a restart with another setting."""
        if particles == len(self.joint.variances):
            return self
        return self.changed(
            joint=self.joint.redrawn(particles, generator),
            returns_only=self.returns_only.redrawn(particles, generator),
        )


def _advance(
    particles: Particles,
    dynamics: VarianceDynamics,
    pending: Pending,
    generator: Generator,
    short: Level | None = None,
    error: float = FIRST_ERROR,
) -> Filtered:
    cloud, move, seen = particles.cloud, pending.move, Observation(pending.years)
    if move is not None:
        seen = seen._replace(
            move=move.log_return,
            move_years=move.years,
            noise=move.noise,
            leverage_years=pending.leverage_years,
        )
    if short is not None:
        seen = seen._replace(implied=short.variance, implied_error=error, horizon=short.horizon)
    model = dynamics.model(dynamics.expected(cloud.mean(), pending.years), seen.move_years)
    return step(cloud, model, seen, generator)
